//! The second half of a wake: once a wait has been ended, its thread has to be queued.

use super::events;
use super::scheduler::Scheduler;
use super::worker::Worker;
use crate::policy::{Cause, Classes};
use crate::sys;
use crate::task::deferred::{Deferred, DeferredWakes, Wake};
use crate::task::{Current, Masked, Task, Unlisted, Wakeup};
use std::ptr;

/// The wakes that signal handlers have left for a monitor to finish.
static DEFERRED: DeferredWakes<Task> = DeferredWakes::new();

/// Finishes a wake. The caller has been masked since it ended the wait, so that no tick delays the sleeper.
#[inline]
pub fn deliver(masked: &Masked, wakeup: Wakeup, cause: Cause) {
    match wakeup {
        Wakeup::None => {}
        Wakeup::Enqueue(thread) => ready(masked, thread, cause),
        Wakeup::Futex(word) => sys::futex_wake(word),
    }
}

/// As `deliver`, for a caller that may be a signal handler, and may have interrupted the holder of a run queue's lock.
#[inline]
pub fn deliver_from_anywhere(masked: &Masked, wakeup: Wakeup) {
    match wakeup {
        Wakeup::Enqueue(thread) if masked.is_nested() => defer(&thread.get().deferred, Wake::Enqueue(thread)),
        wakeup => deliver(masked, wakeup, Cause::Woken),
    }
}

/// Has some monitor finish a wake. Signal-safe.
#[cold]
pub fn defer(room: &'static Deferred<Task>, wake: Wake<Task>) {
    DEFERRED.push(room, wake);
    Scheduler::all().for_each(|scheduler| scheduler.monitor.ring());
}

/// A monitor's half of `defer`.
pub fn finish_deferred(masked: &Masked) {
    for wake in DEFERRED.take() {
        match wake {
            Wake::Enqueue(thread) => ready(masked, thread, Cause::Outside),
            Wake::Call(wake) => wake(),
        }
    }
}

/// Makes a parked green thread runnable: on the caller's CPU if they share a runtime, or else on its own last one.
#[inline]
pub fn ready(masked: &Masked, thread: Unlisted, cause: Cause) {
    let last = thread.get().cpu.get().unwrap_or_else(|| sys::fatal("only green threads are queued"));
    events::note_wake(masked, thread.get());
    match Worker::current(masked).filter(|worker| worker.cpu.get().id.scheduler == last.scheduler) {
        Some(worker) => worker.enqueue(masked, thread, cause),
        None => {
            let cause = if cause == Cause::Moved { cause } else { Cause::Outside };
            Scheduler::get(last.scheduler).enqueue(masked, last.index.into(), thread, cause);
        }
    }
}

/// Acts on a change to `thread`'s level, which has fallen if `lowered`.
pub fn requeue(masked: &Masked, thread: &'static Task, lowered: bool) {
    let Some(Scheduler { cpus, .. }) = Scheduler::of(thread) else { return };
    if Current::task().is_some_and(|caller| ptr::eq(caller, thread)) {
        if lowered && cpus.iter().any(|cpu| cpu.queue.occupied().meets(Classes::above(thread.level()))) {
            masked.yield_later();
        }
        return;
    }
    // If need be we look in every queue, under its lock. A push that comes after our look reads the new level.
    let likeliest = thread.queued_on.get().and_then(|cpu| cpus.get(usize::from(cpu.index)));
    if let Some(thread) = likeliest.into_iter().chain(cpus).find_map(|cpu| cpu.queue.take(masked, thread)) {
        ready(masked, thread, Cause::Moved);
    }
}
