//! Joining and detaching adopted threads. Any other `pthread_t` goes to glibc.

use super::adopted::Adopted;
use crate::routing::deadline;
use crate::sched;
use crate::sys::{self, Instant};
use crate::task::{Masked, Outcome, Reason};
use libc::{c_int, clockid_t, pthread_t, timespec};
use std::ffi::c_void;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::{ptr, sync::Arc};

pub fn are_ours() -> bool {
    let joins = [pthread_join::is_ours, pthread_tryjoin_np::is_ours, pthread_timedjoin_np::is_ours];
    joins.iter().all(|is_ours| is_ours()) && pthread_clockjoin_np::is_ours() && pthread_detach::is_ours()
}

/// Waits until `thread` has ended, or fails with `ETIMEDOUT` at `deadline`. With no deadline it fails with `EINVAL`.
///
/// # Safety
/// `result` is null or writable.
unsafe fn join(thread: Arc<Adopted>, result: *mut *mut c_void, deadline: Option<Instant>) -> c_int {
    let task = thread.task;
    let Some(deadline) = deadline else { return libc::EINVAL };
    if ptr::eq(task, sched::current()) {
        return libc::EDEADLK;
    }
    // ORDERING: Acquire pairs with the Release below, and hands `task.exit` from one joiner to the next.
    if thread.claimed.swap(true, Acquire) {
        return libc::EINVAL;
    }
    if task.exit.outcome().is_none() {
        let _waiting = sched::waiting_unplaced(Reason::Join, task.id() as usize);
        let mut masked = Masked::new();
        sched::run_next_if_new(&masked, task);
        // The thread may end just after the timeout, which `rearm` then reports.
        if sched::block(&mut masked, &task.exit, deadline) != Outcome::Woken && !task.exit.rearm() {
            thread.claimed.store(false, Release);
            return libc::ETIMEDOUT;
        }
    }
    // SAFETY: our claim gives us the handle's reference. std's routine always returns null.
    unsafe {
        Arc::decrement_strong_count(Arc::as_ptr(&thread));
        if !result.is_null() {
            result.write(ptr::null_mut());
        }
    }
    0
}

sys::route! {
    fn pthread_join(thread: pthread_t, result: *mut *mut c_void) -> c_int {
        // SAFETY: the caller vouches for the arguments.
        unsafe {
            if let Some(thread) = Adopted::of(thread) {
                return join(thread, result, Some(Instant::NEVER));
            }
            pthread_join::real(thread, result)
        }
    }

    fn pthread_tryjoin_np(thread: pthread_t, result: *mut *mut c_void) -> c_int {
        // SAFETY: the caller vouches for the arguments.
        unsafe {
            match Adopted::of(thread) {
                Some(thread) if thread.task.exit.outcome().is_none() => libc::EBUSY,
                Some(thread) => join(thread, result, Some(Instant::NEVER)),
                None => pthread_tryjoin_np::real(thread, result),
            }
        }
    }

    fn pthread_timedjoin_np(thread: pthread_t, result: *mut *mut c_void, time: *const timespec) -> c_int {
        // SAFETY: the caller vouches for the arguments.
        unsafe {
            if Adopted::of(thread).is_some() {
                return pthread_clockjoin_np(thread, result, libc::CLOCK_REALTIME, time);
            }
            pthread_timedjoin_np::real(thread, result, time)
        }
    }

    fn pthread_clockjoin_np(
        thread: pthread_t,
        result: *mut *mut c_void,
        clock: clockid_t,
        time: *const timespec,
    ) -> c_int {
        // SAFETY: the caller vouches for the arguments.
        unsafe {
            if let Some(thread) = Adopted::of(thread) {
                let deadline = time.as_ref().map_or(Some(Instant::NEVER), |time| deadline::on(clock, time));
                return join(thread, result, deadline);
            }
            pthread_clockjoin_np::real(thread, result, clock, time)
        }
    }

    fn pthread_detach(thread: pthread_t) -> c_int {
        // SAFETY: the caller vouches for the handle, and a claim gives us its reference.
        unsafe {
            match Adopted::of(thread) {
                None => pthread_detach::real(thread),
                Some(thread) if thread.claimed.swap(true, Acquire) => libc::EINVAL,
                Some(thread) => {
                    Arc::decrement_strong_count(Arc::as_ptr(&thread));
                    0
                }
            }
        }
    }
}
