//! Which task the calling thread is. The scheduler loop may not ask: it runs on other threads' thread-locals.

use super::control_block::Task;
use super::id::Owner;
use super::local::local;
use crate::sys;
use std::cell::Cell;

sys::model_thread_local! {
    static TASK: Cell<Option<&'static Task>> = Cell::new(None);
}
sys::model_thread_local! {
    static OWNER: Cell<u64> = Cell::new(0);
}

/// The calling thread's task. An OS thread has none until `sched::current` gives it one. Signal-safe.
pub struct Current;

impl Current {
    #[inline(always)]
    pub fn task() -> Option<&'static Task> {
        TASK.with(Cell::get)
    }

    /// A copy of the task's `owner`, which saves each lock a load.
    #[inline(always)]
    pub fn owner() -> Option<Owner> {
        Some(Owner(OWNER.with(Cell::get))).filter(|owner| owner.0 != 0)
    }

    #[inline]
    pub fn set(task: Option<&'static Task>) {
        TASK.with(|current| current.set(task));
        OWNER.with(|owner| owner.set(task.map_or(0, |task| task.owner().0)));
        local().activity.set(task.map(|task| &task.activity));
    }
}
