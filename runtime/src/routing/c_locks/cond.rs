//! Condition variables.
//!
//! Invariant: a green waiter releases its mutex and queues under one hold of its bucket's lock. So a signal from a
//! later holder of the mutex finds it.
//!
//! A signal wakes one waiter in glibc and one of ours, because we cannot tell whether glibc had any. POSIX allows a
//! wait to return early.

use super::acquire::{pthread_mutex_lock, pthread_mutex_unlock};
use super::bucket::{Parked, Want};
use super::table;
use crate::routing::deadline;
use crate::sched;
use crate::sys::{self, Instant};
use crate::task::{Reason, local};
use libc::{ETIMEDOUT, c_int, clockid_t, pthread_cond_t, pthread_mutex_t, timespec};
use std::time::Duration;

/// When a wait gives up.
#[derive(Clone, Copy)]
enum Until {
    Never,
    /// A time on the condition variable's own clock.
    Time(*const timespec),
    Clock(clockid_t, *const timespec),
}

/// `real` is glibc's call, for whenever the caller does not park.
///
/// # Safety
/// The arguments are valid for that call.
unsafe fn wait(
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    until: Until,
    real: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: as the caller promised.
    unsafe { park(cond, mutex, until) }.unwrap_or_else(|| {
        // glibc is about to release the mutex without telling us. The thread that we wake will try it until it has.
        table::wake_with(mutex.addr(), |bucket| bucket.released(mutex.addr()));
        real()
    })
}

/// `None`, with the mutex still held, if the wait is left to glibc.
///
/// # Safety
/// As for `wait`.
unsafe fn park(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, until: Until) -> Option<c_int> {
    let flags = table::cond_flags().filter(|_| local().is_green() && table::may_park())?;
    // SAFETY: as the caller promised.
    let time = unsafe {
        match (flags.clock_if_private(cond)?, until) {
            (_, Until::Never) => None,
            (clock, Until::Time(time)) | (_, Until::Clock(clock, time)) => Some((clock, *time.as_ref()?)),
        }
    };
    let deadline = time.map_or(Some(Instant::NEVER), |(clock, time)| deadline::on(clock, &time))?;
    let mut unlocked = None;
    let unlock = || {
        // SAFETY: as the caller promised. An unlock never waits, so it may run under the bucket's lock.
        unlocked = table::is_on().then(|| unsafe { pthread_mutex_unlock::real(mutex) });
        unlocked == Some(0)
    };
    let wake_next_holder = || {
        let bucket = table::bucket_of(mutex.addr());
        if bucket.is_in_use() {
            bucket.released(mutex.addr());
        }
    };
    let waiting = sched::waiting_unplaced(Reason::PthreadLock, cond.addr());
    let timed_out =
        match table::bucket_of(cond.addr()).park((cond.addr(), Want::Signal), deadline, unlock, wake_next_holder) {
            Parked::No => return unlocked,
            Parked::Woken => false,
            // If somebody has set the clock back, this is only an early return.
            Parked::TimedOut => {
                time.is_some_and(|(clock, time)| deadline::time_left(clock, &time) == Some(Duration::ZERO))
            }
        };
    drop(waiting);
    // SAFETY: as the caller promised. The condition variable may be gone by now, but not the mutex.
    let locked = unsafe { pthread_mutex_lock(mutex) };
    Some(if locked == 0 && timed_out { ETIMEDOUT } else { locked })
}

/// Finishes a signal or a broadcast for which glibc returned `result`.
#[inline(always)]
fn signalled(cond: usize, most: usize, result: c_int) -> c_int {
    table::wake_with(cond, |bucket| bucket.signal(cond, most));
    result
}

pub fn are_ours() -> bool {
    [
        pthread_cond_wait::is_ours,
        pthread_cond_timedwait::is_ours,
        pthread_cond_clockwait::is_ours,
        pthread_cond_signal::is_ours,
        pthread_cond_broadcast::is_ours,
    ]
    .iter()
    .all(|is_ours| is_ours())
}

sys::route! {
    fn pthread_cond_wait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t) -> c_int {
        // SAFETY: the caller vouches for the arguments.
        unsafe { wait(cond, mutex, Until::Never, || pthread_cond_wait::real(cond, mutex)) }
    }

    fn pthread_cond_timedwait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, time: *const timespec) -> c_int {
        // SAFETY: the caller vouches for the arguments.
        unsafe { wait(cond, mutex, Until::Time(time), || pthread_cond_timedwait::real(cond, mutex, time)) }
    }

    fn pthread_cond_clockwait(
        cond: *mut pthread_cond_t,
        mutex: *mut pthread_mutex_t,
        clock: clockid_t,
        time: *const timespec,
    ) -> c_int {
        // SAFETY: the caller vouches for the arguments.
        unsafe {
            wait(cond, mutex, Until::Clock(clock, time), || pthread_cond_clockwait::real(cond, mutex, clock, time))
        }
    }

    fn pthread_cond_signal(cond: *mut pthread_cond_t) -> c_int {
        // SAFETY: the caller vouches for the argument.
        signalled(cond.addr(), 1, unsafe { pthread_cond_signal::real(cond) })
    }

    fn pthread_cond_broadcast(cond: *mut pthread_cond_t) -> c_int {
        // SAFETY: the caller vouches for the argument.
        signalled(cond.addr(), usize::MAX, unsafe { pthread_cond_broadcast::real(cond) })
    }
}
