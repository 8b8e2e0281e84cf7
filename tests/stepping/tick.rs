//! A tick at every instruction, and the check that each was taken when it should have been.

use crate::sweep::{ARRIVED, RUNTIME, at_every_instruction};
use crate::trap::{self, Handler, mark};
use libc::{c_int, siginfo_t, ucontext_t};
use setpark::thread::{self, Scope, ScopedJoinHandle};
use setpark::{Metrics, interrupt};
use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::{fmt::Debug, mem, ptr};

/// The value that the runtime's timers carry.
const MARK: u64 = u64::from_be_bytes(*b"\0setpark");

static RUNTIMES_HANDLER: OnceLock<Handler> = OnceLock::new();
/// We have sent a tick. Only the worker's handlers use it.
static mut SENT: bool = false;

static RIVAL_STARTED: AtomicBool = AtomicBool::new(false);
/// What the last tick found, and whether the CPU changed hands inside its handler, or at all between the marks.
static LANDED_AT: AtomicUsize = AtomicUsize::new(0);
static MASKED: AtomicBool = AtomicBool::new(false);
static SWITCHED_AT_ONCE: AtomicBool = AtomicBool::new(false);
static SWITCHED: AtomicBool = AtomicBool::new(false);

fn metrics() -> Metrics {
    RUNTIME.get().unwrap().metrics()
}

/// Puts `on_tick` in front of the runtime's handler.
pub fn install() {
    // SAFETY: the runtime has installed a handler of this signature, and we keep its flags.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        assert_eq!(libc::sigaction(libc::SIGURG, ptr::null(), &mut action), 0);
        RUNTIMES_HANDLER.get_or_init(|| mem::transmute::<usize, Handler>(action.sa_sigaction));
        action.sa_sigaction = on_tick as Handler as usize;
        assert_eq!(libc::sigaction(libc::SIGURG, &action, ptr::null_mut()), 0);
    }
}

/// Has the kernel deliver a tick as soon as the trap's handler returns, so before the next instruction.
fn send() {
    // A `siginfo_t` as a timer fills it in: the signal, the code, the timer's id and its value.
    let mut info = [0u64; 16];
    info[..4].copy_from_slice(&[libc::SIGURG as u64, libc::SI_TIMER as u32 as u64, 0, MARK]);
    // SAFETY: the information is as long as the kernel expects, and we are the worker's handler.
    unsafe {
        SENT = true;
        let (process, worker) = (libc::getpid(), trap::kernel_tid());
        assert_eq!(libc::syscall(libc::SYS_rt_tgsigqueueinfo, process, worker, libc::SIGURG, &info), 0);
    }
}

unsafe extern "C" fn on_tick(signal: c_int, info: *mut siginfo_t, frame: *mut ucontext_t) {
    // SAFETY: the kernel passes valid pointers, and only the worker gets ticks.
    let address = unsafe {
        // Call-free so far. A tick in libc sets a timer to try again, which would land in some later run.
        if !SENT {
            return;
        }
        SENT = false;
        (*frame).uc_mcontext.gregs[libc::REG_RIP as usize] as usize
    };
    let masked = interrupt::is_disabled();
    // Reading the metrics allocates, which is safe only where another thread could run too.
    let preemptible = !masked && trap::code().contains(&address);
    let witness = || if preemptible { metrics().preemptions } else { rival_has_started().into() };
    let before = witness();
    // SAFETY: these are the kernel's own arguments.
    unsafe { RUNTIMES_HANDLER.get().unwrap()(signal, info, frame) };
    SWITCHED_AT_ONCE.store(witness() != before, SeqCst);
    LANDED_AT.store(address, SeqCst);
    MASKED.store(masked, SeqCst);
    ARRIVED.store(true, SeqCst);
}

pub fn rival_has_started() -> bool {
    RIVAL_STARTED.load(SeqCst)
}

/// Spawns a thread, and lets it run until it parks or yields.
pub fn started<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    f: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    let thread = scope.spawn(f);
    thread::yield_now();
    thread
}

/// Runs `subject` under the sweep, with `rival` ready to run in a thread of its own. Returns when both have.
///
/// That thread has begun already, and yields before it ends: its start and exit would double every trace.
pub fn race<S, R: Send>(subject: impl FnOnce() -> S, rival: impl FnOnce() -> R + Send) -> (S, R) {
    RIVAL_STARTED.store(false, SeqCst);
    thread::scope(|scope| {
        let rival = started(scope, || {
            thread::yield_now();
            RIVAL_STARTED.store(true, SeqCst);
            let result = rival();
            thread::yield_now();
            result
        });
        let before = metrics().switches;
        mark();
        let result = subject();
        mark();
        SWITCHED.store(metrics().switches != before, SeqCst);
        assert!(!interrupt::is_disabled(), "the mask was left on");
        (result, rival.join().unwrap())
    })
}

/// Runs `scenario`, which calls `race` once, with a tick at each instruction in turn.
///
/// Its results must be exactly `outcomes`: no other may happen, and each must, which shows that the race is a real one.
pub fn tick_everywhere<T: Ord + Debug>(outcomes: impl IntoIterator<Item = T>, mut scenario: impl FnMut() -> T) {
    let (expected, mut seen) = (BTreeSet::from_iter(outcomes), BTreeSet::new());
    let (mut at_once, mut masked, mut in_libc) = (0, 0, 0);
    let run = || {
        let outcome = scenario();
        assert!(expected.contains(&outcome), "the outcome was {outcome:?}, not one of {expected:?}");
        seen.insert(outcome);
        // The tick may have stopped a thread that nobody joins.
        while metrics().queue_lengths != [0] {
            thread::yield_now();
        }
    };
    at_every_instruction(run, send, |trace| {
        let (address, switched_at_once) = (LANDED_AT.load(SeqCst), SWITCHED_AT_ONCE.load(SeqCst));
        let outside = trace.iter().rev().take_while(|address| !trap::code().contains(address));
        let entered_at = outside.last().copied();
        assert!(entered_at.is_some() || trace.last() == Some(&address), "the tick landed somewhere else");
        if MASKED.load(SeqCst) {
            assert!(!switched_at_once, "a masked thread was preempted");
            assert!(SWITCHED.load(SeqCst), "a tick that found the thread masked was never taken");
            masked += 1;
        } else if trap::code().contains(&address) {
            assert!(switched_at_once, "an unmasked thread was not preempted");
            at_once += 1;
        } else {
            let reads_the_clock = entered_at == Some(libc::clock_gettime as *const () as usize);
            assert!(reads_the_clock || !switched_at_once, "a thread was preempted inside libc");
            in_libc += 1;
        }
        true
    });
    assert_eq!(seen, expected, "some outcome never happened");
    eprintln!("ticks: {at_once} taken at once, {masked} masked, {in_libc} in libc");
}
