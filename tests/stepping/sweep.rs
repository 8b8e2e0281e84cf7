//! Running a scenario once for each of its instructions, each in a process of its own with a single worker.

use crate::route::{Move, Trace};
use crate::support::{DEADLINE, child_test, success_of, text};
use crate::trap::{self, Plan};
use setpark::Runtime;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::{panic, process, time::Duration};

/// A run misses its stop if another kernel thread meets the breakpoint first, or if it takes a branch that the trace
/// did not, as one switch in 64 does. It is then made again.
const TRIES: usize = 50;
const TRACES: usize = 20;
/// How many instructions of a trace may be passed over because no run comes to them.
const MOST_OFF_PATH: usize = 32;
/// Tracing is slow, so two traces in a row can both take in something that the runtime does once a second. No run
/// follows such a trace, and the sweep starts again with a new one.
const SWEEPS: usize = 4;

pub static RUNTIME: OnceLock<Runtime> = OnceLock::new();
/// For a report of failure: how many runs have begun, and the place in the trace and the address of the last one's
/// stop.
static RUNS: AtomicUsize = AtomicUsize::new(0);
static PLACE: AtomicUsize = AtomicUsize::new(0);
static ADDRESS: AtomicUsize = AtomicUsize::new(0);
/// The function of a plan sets this.
pub static ARRIVED: AtomicBool = AtomicBool::new(false);

/// Runs `test` in a green thread that can be stepped. Nothing preempts it but the ticks that a sweep sends.
pub fn stepped(test: impl FnOnce() + Send) {
    let mut command = child_test(|| {
        let builder = Runtime::builder().cpus(1).max_spares(0).time_slice(Duration::from_secs(60));
        let usual_hook = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            usual_hook(panic);
            // At once, as unwinding would wait for threads that the failure has stranded.
            fail("it panicked");
        }));
        std::thread::spawn(watch);
        RUNTIME.get_or_init(|| builder.build().unwrap()).run(|| {
            trap::install();
            crate::tick::install();
            test();
        });
    });
    print!("{}", text(&success_of(&mut command).stderr));
}

/// Fails the test if a single run hangs.
fn watch() {
    loop {
        let before = RUNS.load(SeqCst);
        std::thread::sleep(DEADLINE / 4);
        if RUNS.load(SeqCst) == before {
            fail("it hung");
        }
    }
}

fn fail(what: &str) -> ! {
    unsafe extern "C" {
        /// Where the linker says that the program was loaded.
        static __ehdr_start: u8;
    }
    let (place, offset) = (PLACE.load(SeqCst), ADDRESS.load(SeqCst).wrapping_sub(&raw const __ehdr_start as usize));
    let program = std::env::current_exe().unwrap();
    eprintln!("{what}, after a stop at instruction {place}: addr2line -Cfi -e {} {offset:#x}", program.display());
    process::exit(1)
}

/// The usual path through `scenario`: one that it takes twice running.
fn trace(scenario: &mut impl FnMut()) -> Trace {
    let in_program = |address: usize| trap::code().contains(&address);
    let mut last = Vec::new();
    for _ in 0..TRACES {
        RUNS.fetch_add(1, SeqCst);
        let (Plan::Trace(mut addresses), ()) = trap::under(Plan::trace(), &mut *scenario) else { unreachable!() };
        // The closing mark.
        addresses.pop();
        let own: Vec<_> = addresses.iter().copied().filter(|&address| in_program(address)).collect();
        if own == last {
            return Trace::new(addresses, in_program);
        }
        last = own;
    }
    panic!("the scenario never took the same path twice running");
}

/// Runs `scenario`, which marks what is to be traced, and calls `arrive` at instruction 1. Then at 2, and so on.
///
/// After each run that arrived, `judge` is given the trace up to that instruction, and says whether to go on.
pub fn at_every_instruction(mut scenario: impl FnMut(), arrive: fn(), mut judge: impl FnMut(&[usize]) -> bool) {
    let swept = (0..SWEEPS).any(|_| sweep(&mut scenario, arrive, &mut judge));
    assert!(swept, "runs at full speed do not follow the trace");
}

/// As `at_every_instruction`, along one trace. False if too much of that is off the path that runs take.
fn sweep(mut scenario: impl FnMut(), arrive: fn(), mut judge: impl FnMut(&[usize]) -> bool) -> bool {
    let (mut path, mut off_path) = (trace(&mut scenario), 0);
    for place in 0..path.addresses.len() {
        PLACE.store(place + 1, SeqCst);
        ADDRESS.store(path.addresses[place], SeqCst);
        while let Some(route) = path.route_to(place) {
            let arrived = (0..TRIES).any(|_| {
                RUNS.fetch_add(1, SeqCst);
                trap::under(Plan::Follow(route.clone(), arrive), &mut scenario);
                ARRIVED.swap(false, SeqCst)
            });
            if arrived && !judge(&path.addresses[..=place]) {
                return true;
            } else if arrived {
                break;
            }
            // Only a run as slow as the trace goes that way, such as one in which a waiter has starved.
            let Some(Move::RunTo(address)) = trap::failed_move(&route) else { panic!("the stop had no effect") };
            off_path += path.avoid(address);
            if off_path > MOST_OFF_PATH {
                return false;
            }
        }
    }
    true
}
