//! Running schedules: a simulator's runtime, the explorer's thread in it, and the caller, who watches over both.
//!
//! The explorer is a green thread of the simulator's own runtime, so that a schedule costs no kernel wake-up. A runtime
//! in which threads are stuck can never stop, so none is dropped: each is kept for the next exploration.

use super::crash;
use super::outcome::{Failure, FailureKind};
use super::plan::{Plan, Point};
use super::record::Record;
use super::run::{Run, USUAL_THREADS};
use super::simulator::{Active, Options, Simulator};
use crate::sys::{self, Stop, kernel_thread};
use crate::task::{Masked, local};
use crate::{Clock, Runtime, sched, thread};
use std::panic::{self, AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Once, PoisonError};
use std::time::Duration;

/// The real tick, which ends the turn of a loop when instructions are not traced.
const SLICE: Duration = Duration::from_millis(5);
/// A run has stalled once its worker has spent this long in one turn, computing or with no CPU time at all.
const STALL: Duration = Duration::from_secs(10);
const LOOK_PERIOD: Duration = Duration::from_secs(1);
/// As `USUAL_THREADS`.
const USUAL_TURNS: usize = 256;

/// The test's closure.
pub type Test = Arc<dyn Fn() + Send + Sync>;

static IDLE: Mutex<Vec<(Runtime, &'static Simulator)>> = Mutex::new(Vec::new());

/// The explorer's way to run schedules.
pub struct Session {
    simulator: &'static Simulator,
    test: Test,
    progress: Arc<Progress>,
}

/// ORDERING: Relaxed, as none of it guards data.
#[derive(Default)]
struct Progress {
    seed: AtomicU64,
    schedules: AtomicU64,
    /// The caller has reported a stall, and gone.
    abandoned: AtomicBool,
}

/// Calls `explore` on the explorer's thread, and waits for it.
pub fn with_session<T: Send + 'static>(
    test: Test,
    explore: impl FnOnce(&Session) -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    if local().simulation.get().is_some() {
        return Err(Failure::setup("it was called from inside a simulation"));
    }
    let idle = IDLE.lock().unwrap_or_else(PoisonError::into_inner).pop();
    let (runtime, simulator) = idle.map_or_else(start, Ok)?;
    let (progress, (sender, result)) = (Arc::new(Progress::default()), mpsc::channel());
    let session = Session { simulator, test, progress: Arc::clone(&progress) };
    let explorer = runtime.spawn(move || _ = sender.send(find_ending_lock(simulator).and_then(|()| explore(&session))));
    let worker = simulator.worker;
    let (mut turns, mut computed, mut spent) = (0, kernel_thread::cpu_time(worker), Duration::ZERO);
    while spent < STALL {
        match result.recv_timeout(LOOK_PERIOD) {
            Err(RecvTimeoutError::Timeout) => {
                let before = std::mem::replace(&mut computed, kernel_thread::cpu_time(worker));
                spent += if computed == before { LOOK_PERIOD } else { computed.saturating_sub(before) };
                if std::mem::replace(&mut turns, simulator.turns.load(Relaxed)) != turns {
                    spent = Duration::ZERO;
                }
            }
            result => {
                explorer.join().unwrap_or_else(|panic| panic::resume_unwind(panic));
                IDLE.lock().unwrap_or_else(PoisonError::into_inner).push((runtime, simulator));
                return result.map_err(Failure::setup)?;
            }
        }
    }
    progress.abandoned.store(true, Relaxed);
    std::mem::forget(runtime);
    let opening = format!(
        "setpark::sim stalled: a thread has kept the CPU for {STALL:?}. It is blocked in the kernel, or \
         loops under the interrupt mask or in libc, and the simulation has no spare to run the others.\n"
    );
    let (seed, schedules) = (progress.seed.load(Relaxed), progress.schedules.load(Relaxed) as usize);
    Err(Failure { kind: FailureKind::Stalled, seed, schedules, opening, ..Failure::setup("") })
}

fn start() -> Result<(Runtime, &'static Simulator), Failure> {
    let mut builder = Runtime::builder().cpus(1).max_spares(0).time_slice(SLICE).clock(Clock::Cpu);
    // A thread then runs the same code whether or not its output is being captured.
    builder.0.start_through_std = Some(true);
    let runtime = builder.adopt_std_threads(true).build().map_err(Failure::setup)?;
    let Some(scheduler) = runtime.run(sched::current_scheduler) else {
        return Err(Failure::setup("it needs green threads, and here each thread gets an OS thread"));
    };
    let simulator = Simulator::leak(runtime.run(sys::kernel_tid));
    scheduler.director.get_or_init(|| simulator);
    static HOOKS: Once = Once::new();
    HOOKS.call_once(crash::install);
    Ok((runtime, simulator))
}

/// Learns, once, which lock std takes as each thread ends: the first static that a thread writes to after its closure.
fn find_ending_lock(simulator: &'static Simulator) -> Result<(), Failure> {
    static MARK: AtomicBool = AtomicBool::new(false);
    if simulator.ending_lock.get().is_some() {
        return Ok(());
    }
    // ORDERING: Relaxed, as only the address of the write matters.
    let test = Arc::new(|| drop(std::thread::spawn(|| MARK.store(true, Relaxed)).join()));
    let (max_steps, patience) = (u64::MAX, Duration::ZERO);
    let options = Options { seed: None, traced: true, max_steps, allow_panics: false, detailed: false, patience };
    Session { simulator, test, progress: Arc::default() }.run(Plan::of_seed(0), options)?;
    let lock = simulator.state(|state| {
        let mut after_the_closure = state.steps.writes_of(1).skip_while(|&word| word != MARK.as_ptr().addr()).skip(1);
        after_the_closure.find(|word| simulator.program.contains(word))
    });
    simulator.ending_lock.set(Some(lock.unwrap_or(0)));
    Ok(())
}

impl Session {
    pub fn why_untraced(&self) -> Option<String> {
        self.simulator.why_untraced()
    }

    /// Runs the test once.
    pub fn run(&self, plan: Plan, options: Options) -> Result<Record, Failure> {
        if self.progress.abandoned.load(Relaxed) {
            return Err(Failure::setup("its caller has gone"));
        }
        self.progress.schedules.fetch_add(1, Relaxed);
        options.seed.inspect(|&seed| self.progress.seed.store(seed, Relaxed));
        let (simulator, test) = (self.simulator, Arc::clone(&self.test));
        thread::Builder::new().name("main".into()).spawn(move || main(simulator, test)).map_err(Failure::setup)?;
        let (threads, turns) = (Vec::with_capacity(USUAL_THREADS), Vec::with_capacity(USUAL_TURNS));
        let active = Active {
            options,
            run: Run::new(plan),
            threads: Vec::with_capacity(USUAL_THREADS),
            record: Record { threads, turns, ..Record::default() },
            interruption: None,
            explorer: (sched::current(), None),
            closure_panicked: None,
        };
        simulator.state(|state| {
            simulator.options.set(Some(options));
            state.steps.reset();
            state.requested = Some(active);
        });
        loop {
            thread::yield_now();
            if let Some(record) = simulator.state(|state| state.finished.take()) {
                return Ok(record);
            }
        }
    }

    /// See `Steps::races`. It is about the last run.
    pub fn races(&self, last: Option<Point>) -> Vec<Point> {
        self.simulator.state(|state| state.steps.races(last))
    }
}

/// A run's main thread. It is simulated from its first stop after it has made the run active.
fn main(simulator: &'static Simulator, test: Test) {
    let mut begun = false;
    while !begun {
        let mut masked = Masked::new();
        begun = simulator.state(|state| state.requested.take().map(|run| state.active = Some(run)).is_some());
        masked.suspend(Stop::Yielded);
    }
    let outcome = catch_unwind(AssertUnwindSafe(&*test));
    // If it was left in a deadlock and has been woken since, its own run is long over.
    if local().simulation.get().is_some() {
        simulator.active(|active, _| {
            if std::ptr::eq(active.threads[0].task, sched::current()) {
                active.closure_panicked = Some(outcome.is_err());
            }
        });
    }
}
