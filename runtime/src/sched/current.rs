//! The calling thread's task: finding it, making one for an OS thread, and giving it back.

use super::{ring_keepers, with_task_cache};
use crate::sys;
use crate::task::{Current, Masked, Owner, State, Task, Unlisted, table};
use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;

/// The calling thread's task.
#[inline]
pub fn current() -> &'static Task {
    Current::task().unwrap_or_else(current_slow)
}

/// The word that names the calling thread in a lock.
#[inline]
pub fn current_owner() -> Owner {
    Current::owner().unwrap_or_else(|| current_slow().owner())
}

#[cold]
fn current_slow() -> &'static Task {
    let task = new_task(1).unwrap_or_else(|_| sys::fatal("out of memory for a thread's task")).get();
    // SAFETY: the task is new, so its one reference is ours and nobody has borrowed its name.
    unsafe {
        adopt(task);
        task.set_name(None);
    }
    task.activity.begin();
    task
}

/// A task with `references` references, for a thread that is about to exist.
#[inline]
pub fn new_task(references: u32) -> io::Result<Unlisted> {
    let masked = Masked::new();
    with_task_cache(&masked, |cache| cache.take(&masked, references))
}

/// Makes `task` the calling OS thread's, until it ends.
///
/// # Safety
/// The caller gives up one of the task's references, and no other thread has the task as its own.
pub unsafe fn adopt(task: &'static Task) {
    task.state.advance(State::Running);
    task.kernel_thread.store(sys::kernel_tid(), Relaxed);
    Current::set(Some(task));
    sys::at_thread_exit(|| {
        let Some(task) = Current::task() else { return };
        Current::set(None);
        // ORDERING: for `census::has_ended`. Otherwise a dump could see the thread end before it sees its last unlock.
        fence(Release);
        task.state.advance(State::Exited);
        // SAFETY: this is the reference that `adopt` was given.
        unsafe { release(task) };
    });
}

/// Drops one of a task's references.
///
/// # Safety
/// The caller has one, and stops using it.
#[inline]
pub unsafe fn release(task: &'static Task) {
    // SAFETY: as the caller promised.
    let Some(free) = (unsafe { task.unretain() }) else { return };
    let masked = Masked::new();
    if with_task_cache(&masked, |cache| cache.put(&masked, free)) {
        ring_keepers();
    }
}

/// Whether the thread that `owner` names was on a CPU a moment ago.
#[inline]
pub fn is_running(owner: Owner) -> bool {
    table::find(owner).is_some_and(|task| task.state.is(State::Running))
}

/// The index of the CPU that the caller was on a moment ago. An OS thread gets a number of its own.
#[inline]
pub fn current_cpu() -> usize {
    let thread = current();
    thread.cpu.get().map_or_else(|| thread.owner().index(), |cpu| cpu.index.into())
}
