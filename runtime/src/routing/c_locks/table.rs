//! The process's table of parked waiters, and whether it is in use.

use super::bucket::Bucket;
use crate::sched;
use crate::sys::glibc::lock_kinds::CondFlags;
use crate::sys::{Platform, fork};
use crate::task::deferred::{Deferred, Wake};
use crate::task::{Context, Masked, Task};
use crate::wait::Address;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// An unlock takes its bucket's lock only if that bucket has waiters. Only touched pages are resident.
const BUCKETS: usize = 1 << 12;
static TABLE: [Bucket; BUCKETS] = [const { Bucket::new() }; BUCKETS];

/// Set when the family is turned on.
static COND_FLAGS: OnceLock<CondFlags> = OnceLock::new();
/// ORDERING: SeqCst, between this store and the loads of the counts in `retire`. A waiter reads it under its bucket's
/// lock, after it has counted itself.
static RETIRED: AtomicBool = AtomicBool::new(false);

pub fn enable(flags: CondFlags) {
    COND_FLAGS.get_or_init(|| flags);
}

/// Leaves every later wait to glibc, and wakes the parked threads so that they go there too.
pub fn retire() {
    RETIRED.store(true, SeqCst);
    if fork::has_workers() {
        wake_everyone();
    }
}

/// How to read a condition variable, or `None` while waits are left to glibc.
#[inline]
pub fn cond_flags() -> Option<&'static CondFlags> {
    COND_FLAGS.get().filter(|_| !RETIRED.load(SeqCst))
}

#[inline]
pub fn is_on() -> bool {
    cond_flags().is_some()
}

/// Whether the caller may give up its CPU inside a lock call. It costs a green thread a system call.
pub fn may_park() -> bool {
    // A worker needs the loader's locks to start a thread.
    Context::of_libc_caller() == Context::Green && !Platform::get().glibc.caller_holds_loader_lock()
}

#[inline]
pub fn bucket_of(lock: usize) -> &'static Bucket {
    &TABLE[Address(lock).bucket(BUCKETS)]
}

/// Calls `wake` with the bucket for `lock`, if that may have waiters and the caller may take its lock. Signal-safe.
#[inline]
pub fn wake_with<R>(lock: usize, wake: impl FnOnce(&Bucket) -> R) -> Option<R> {
    let bucket = bucket_of(lock);
    // In the child of a `fork`, the waiters and the holder of the bucket's lock are gone.
    (bucket.is_in_use() && fork::has_workers() && !defer_if_nested()).then(|| wake(bucket))
}

/// Has a monitor wake everyone if the caller may be a signal handler on top of a spin lock that the wake would need.
fn defer_if_nested() -> bool {
    static ROOM: Deferred<Task> = Deferred::new();
    let nested = Masked::new().is_nested();
    if nested {
        sched::defer(&ROOM, Wake::Call(wake_everyone));
    }
    nested
}

/// Each waiter for a lock tries it again, and each wait on a condition variable returns early, as POSIX allows.
fn wake_everyone() {
    TABLE.iter().filter(|bucket| bucket.is_in_use()).for_each(Bucket::wake_everyone);
}
