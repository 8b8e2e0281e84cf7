//! The ways in which a thread gives up its CPU: to wait, to yield, and to block in the kernel.

use super::current::current;
use super::worker::Worker;
use crate::sys::{self, Instant, Stop, arch};
use crate::task::{Context, Masked, Outcome, Phase, Wait};

/// Sleeps until `wait` ends or `deadline` passes. Every wait in the runtime comes through here.
///
/// A green thread parks if `masked` is its only mask. Any other caller blocks its kernel thread.
#[inline]
pub fn block(masked: &mut Masked, wait: &Wait, deadline: Instant) -> Outcome {
    match Context::under(masked) {
        Context::Green if deadline == Instant::NEVER => park(masked, wait),
        Context::Green => park_until(masked, wait, deadline),
        _ => block_in_kernel(masked, wait, deadline),
    }
}

#[inline(never)]
fn block_in_kernel(masked: &Masked, wait: &Wait, deadline: Instant) -> Outcome {
    match masked.activity() {
        Some(activity) => activity.stopped(Phase::Blocked, arch::Registers::here(), || wait.block_in_kernel(deadline)),
        None => wait.block_in_kernel(deadline),
    }
}

#[inline(always)]
fn park(masked: &mut Masked, wait: &Wait) -> Outcome {
    loop {
        if let Some(outcome) = wait.outcome() {
            return outcome;
        }
        let thread = current();
        wait.set_thread(thread);
        thread.wait.set(wait);
        masked.suspend(Stop::Parked);
    }
}

fn park_until(masked: &mut Masked, wait: &Wait, deadline: Instant) -> Outcome {
    let (thread, Some(worker)) = (current(), Worker::current(masked)) else {
        sys::fatal("a green thread has a worker")
    };
    let cpu = worker.cpu.get();
    // SAFETY: a thread has a timer only inside this function, which cancels it unless the wait timed out.
    unsafe { cpu.timers.arm(masked, thread, wait, deadline) };
    if !worker.is_seated() {
        // The seat's holder may be asleep until a later deadline.
        worker.scheduler.idlers.wake(cpu.index());
    }
    let outcome = park(masked, wait);
    if outcome != Outcome::TimedOut {
        // SAFETY: it was armed there above.
        unsafe { cpu.timers.cancel(masked, thread) };
    }
    outcome
}

/// Lets other threads run. A masked green thread does so at its last unmask.
///
/// It is always inlined. A switch leaves the CPU's return predictor one frame out, so a return from here would cost
/// two mispredictions.
#[inline(always)]
pub fn yield_now() {
    let mut masked = Masked::new();
    match Context::under(&masked) {
        Context::Green => masked.suspend(Stop::Yielded),
        Context::Masked if masked.local().is_green() => masked.yield_later(),
        _ => sys::yield_core(),
    }
}

/// Makes any pause that `policy::pace` asks of a green thread that is about to wait for a lock, while that `is_locked`.
#[inline]
pub fn keep_pace(is_locked: impl Fn() -> bool) {
    let masked = Masked::new();
    let pause = Worker::current(&masked).and_then(|worker| {
        // A simulation's clock would stand still.
        #[cfg(feature = "sim")]
        if worker.scheduler.director.get().is_some() {
            return None;
        }
        worker.cpu.get().pace.lock(&masked).pause(current().account.class())
    });
    drop(masked);
    if let Some(until) = pause.map(Instant::after) {
        // If it slept, the monitor would give the CPU to a spare.
        while is_locked() && !until.has_passed() {
            (0..64).for_each(|_| std::hint::spin_loop());
        }
    }
}

/// Calls `f`, which is known to block in the kernel, after giving the caller's CPU to a spare. Signal-safe.
///
/// The thread stays on its worker. It queues for a CPU again at its next wait or tick.
#[inline]
pub fn blocking<T>(f: impl FnOnce() -> T) -> T {
    let masked = Masked::new();
    if let Some(worker) = Worker::current(&masked).filter(|_| Context::under(&masked) == Context::Green) {
        // A tick on the wall clock would only interrupt the call.
        worker.host.ticker.pause();
        worker.give_up_cpu(&masked);
    }
    drop(masked);
    f()
}

/// Whether the caller is a green thread of a runtime that may have spares.
pub fn has_spares() -> bool {
    Worker::current(&Masked::new()).is_some_and(|worker| worker.config.max_spares != 0)
}
