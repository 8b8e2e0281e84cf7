//! The calling thread's task: finding it, making one for an OS thread, and giving it back.

use super::scheduler::Scheduler;
use super::worker::Worker;
use crate::sys;
use crate::task::registry::TaskCache;
use crate::task::{Current, Masked, Owner, State, Task, Unlisted, local, registry};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{ffi::c_void, io, ptr};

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
    match Worker::current(&masked) {
        Some(worker) => worker.caches(|caches| caches.tasks.take(&masked, references)),
        None => TaskCache::for_one().take(&masked, references),
    }
}

/// Makes `task` the calling OS thread's, until it ends.
///
/// # Safety
/// The caller gives up one of the task's references, and no other thread has the task as its own.
pub unsafe fn adopt(task: &'static Task) {
    unsafe extern "C" fn on_exit(task: *mut c_void) {
        Current::set(None);
        // SAFETY: the key's value is the task, with the reference that `adopt` was given.
        unsafe {
            let task = &*task.cast::<Task>();
            task.state.advance(State::Exited);
            release(task);
        }
    }
    // A pthread key, since its destructor runs after those of thread-locals, which may still take locks. It is made
    // without a lock, as the caller may be inside one of ours.
    static KEY: AtomicU64 = AtomicU64::new(u64::MAX);
    task.state.advance(State::Running);
    task.kernel_thread.store(sys::kernel_tid(), Relaxed);
    Current::set(Some(task));
    // ORDERING: Relaxed, as libc synchronises its own table of keys.
    // SAFETY: `on_exit` expects a task. If libc has no key or memory to spare, the task is only leaked.
    unsafe {
        let mut key = 0;
        if KEY.load(Relaxed) == u64::MAX
            && libc::pthread_key_create(&mut key, Some(on_exit)) == 0
            && KEY.compare_exchange(u64::MAX, key.into(), Relaxed, Relaxed).is_err()
        {
            libc::pthread_key_delete(key);
        }
        libc::pthread_setspecific(KEY.load(Relaxed) as libc::pthread_key_t, ptr::from_ref(task).cast());
    }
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
    match Worker::current(&masked) {
        Some(worker) => worker.caches(|caches| caches.tasks.put(&masked, free)),
        None => {
            let mut cache = TaskCache::for_one();
            cache.put(&masked, free);
            cache.give_back(&masked, 1);
        }
    }
}

/// Whether the thread that `owner` names was on a CPU a moment ago.
#[inline]
pub fn is_running(owner: Owner) -> bool {
    registry::find(owner).is_some_and(|task| task.state.is(State::Running))
}

/// The index of the CPU that the caller was on a moment ago. An OS thread gets a number of its own.
#[inline]
pub fn current_cpu() -> usize {
    let thread = current();
    thread.cpu.get().map_or_else(|| thread.owner().index(), |cpu| cpu.index.into())
}

/// The scheduler that the caller is a green thread of.
#[inline]
pub fn current_scheduler() -> Option<&'static Scheduler> {
    local().is_green().then(|| Scheduler::of(current())).flatten()
}
