//! The scheduler's calls where every thread is an OS thread. The kernel schedules, so there is little left to do.

use crate::policy::Cause;
use crate::sys::{self, Instant};
use crate::task::registry::TaskCache;
use crate::task::{Masked, Outcome, Task, Unlisted, Wait, Wakeup};

pub fn block(_: &mut Masked, wait: &Wait, deadline: Instant) -> Outcome {
    wait.block_in_kernel(deadline)
}

pub fn blocking<T>(f: impl FnOnce() -> T) -> T {
    f()
}

/// Lets other threads run.
pub fn yield_now() {
    sys::yield_core();
}

pub fn deliver(masked: &Masked, wakeup: Wakeup, cause: Cause) {
    match wakeup {
        Wakeup::Futex(word) => sys::futex_wake(word),
        Wakeup::Enqueue(thread) => ready(masked, thread, cause),
        Wakeup::None => {}
    }
}

pub fn deliver_from_anywhere(masked: &Masked, wakeup: Wakeup) {
    deliver(masked, wakeup, Cause::Woken);
}

pub fn ready(_: &Masked, _: Unlisted, _: Cause) {
    sys::fatal("only green threads are queued")
}

/// A priority orders an OS thread in wait queues, but not on the kernel's CPUs.
pub fn requeue(_: &Masked, _: &'static Task, _: bool) {}

/// No events are recorded.
pub fn note_contention<P>(_: P, _: P, _: std::time::Duration) {}

/// There is no worker whose cache could be lent.
pub(super) fn with_task_cache<R>(_: &Masked, f: impl FnOnce(&mut TaskCache) -> R) -> R {
    f(&mut TaskCache::for_one())
}

/// There is no keeper, so free tasks keep their memory.
pub(super) fn ring_keepers() {}
