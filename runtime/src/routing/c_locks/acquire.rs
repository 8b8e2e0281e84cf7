//! Taking and releasing mutexes and rwlocks.

use super::bucket::Want;
use super::table;
use crate::routing::deadline;
use crate::sched;
use crate::sys::glibc::lock_kinds::{is_plain_mutex, is_plain_rwlock};
use crate::sys::{self, Instant};
use crate::task::{Reason, local};
use libc::{CLOCK_REALTIME, EBUSY, ETIMEDOUT, c_int, clockid_t, pthread_mutex_t, pthread_rwlock_t, timespec};
use std::time::Duration;

/// How soon a waiter first looks for an unlock that passed us by. Most waits are over long before.
const FIRST_SLEEP: Duration = Duration::from_micros(250);

/// One way of taking a lock of type `L`.
struct Method<L> {
    want: Want,
    is_plain: unsafe fn(*const L) -> bool,
    try_lock: unsafe extern "C" fn(*mut L) -> c_int,
    /// glibc's timed form.
    timed: unsafe fn(*mut L, *const timespec) -> c_int,
}

const MUTEX: Method<pthread_mutex_t> = Method {
    want: Want::Exclusive,
    is_plain: is_plain_mutex,
    try_lock: libc::pthread_mutex_trylock,
    timed: pthread_mutex_timedlock::real,
};

const READ: Method<pthread_rwlock_t> = Method {
    want: Want::Shared,
    is_plain: is_plain_rwlock,
    try_lock: libc::pthread_rwlock_tryrdlock,
    timed: pthread_rwlock_timedrdlock::real,
};

const WRITE: Method<pthread_rwlock_t> = Method {
    want: Want::Exclusive,
    is_plain: is_plain_rwlock,
    try_lock: libc::pthread_rwlock_trywrlock,
    timed: pthread_rwlock_timedwrlock::real,
};

impl<L> Method<L> {
    /// Takes `lock` by `deadline`. `real` is glibc's call, for whenever the caller does not park.
    ///
    /// # Safety
    /// The lock is initialised.
    #[inline(always)]
    unsafe fn take(&self, lock: *mut L, deadline: Instant, real: impl FnOnce() -> c_int) -> c_int {
        // SAFETY: as the caller promised.
        let result = unsafe {
            if local().is_green() && table::is_on() && (self.is_plain)(lock) {
                self.attempt(lock).or_else(|| self.take_slow(lock, deadline))
            } else {
                None
            }
        };
        result.unwrap_or_else(real)
    }

    /// As `take`, until `clock` reaches `time`.
    ///
    /// # Safety
    /// The lock is initialised, and the time is null or readable.
    unsafe fn take_by(
        &self,
        lock: *mut L,
        clock: clockid_t,
        time: *const timespec,
        real: impl FnOnce() -> c_int,
    ) -> c_int {
        // SAFETY: as the caller promised.
        let result = unsafe {
            match time.as_ref().filter(|_| local().is_green()).and_then(|time| deadline::on(clock, time)) {
                Some(deadline) => self.take(lock, deadline, real),
                None => real(),
            }
        };
        if result == ETIMEDOUT {
            // We may have been the one waiter that was watching for an unlock inside glibc, so another must take over.
            table::wake_with(lock.addr(), |bucket| bucket.released(lock.addr()));
        }
        result
    }

    /// `None` if the lock is busy.
    ///
    /// # Safety
    /// The lock is initialised.
    #[inline(always)]
    unsafe fn attempt(&self, lock: *mut L) -> Option<c_int> {
        // SAFETY: as the caller promised.
        Some(unsafe { (self.try_lock)(lock) }).filter(|&result| result != EBUSY)
    }

    /// `None` if glibc's call must finish the job: the caller cannot park, or its deadline has come.
    ///
    /// # Safety
    /// The lock is initialised.
    #[cold]
    unsafe fn take_slow(&self, lock: *mut L, deadline: Instant) -> Option<c_int> {
        if !table::may_park() {
            return None;
        }
        // A try says only `EBUSY` to the lock's own holder. A wait that is already over also says `EDEADLK`.
        // SAFETY: as the caller promised.
        match unsafe { (self.timed)(lock, &timespec { tv_sec: -1, tv_nsec: 0 }) } {
            ETIMEDOUT => {}
            result => return Some(result),
        }
        let _waiting = sched::waiting_unplaced(Reason::PthreadLock, lock.addr());
        // SAFETY: as the caller promised. A try never waits, so it may run under the bucket's lock.
        let try_lock = || if table::is_on() { unsafe { self.attempt(lock) }.map(Some) } else { Some(None) };
        table::bucket_of(lock.addr()).acquire((lock.addr(), self.want), deadline, FIRST_SLEEP, try_lock).flatten()
    }
}

/// Finishes an unlock for which glibc returned `result`.
#[inline(always)]
fn released(lock: usize, result: c_int) -> c_int {
    if result == 0 && table::wake_with(lock, |bucket| bucket.released(lock)) == Some(true) && table::may_park() {
        sched::yield_now();
    }
    result
}

pub fn are_ours() -> bool {
    [
        pthread_mutex_lock::is_ours,
        pthread_mutex_timedlock::is_ours,
        pthread_mutex_clocklock::is_ours,
        pthread_mutex_unlock::is_ours,
        pthread_rwlock_unlock::is_ours,
    ]
    .iter()
    .all(|is_ours| is_ours())
}

/// Defines the untimed, `timed` and `clock` forms of one method.
macro_rules! route_method {
    ($method:ident, $type:ty: $untimed:ident, $timed:ident, $clocked:ident) => {
        sys::route! {
            fn $untimed(lock: *mut $type) -> c_int {
                // SAFETY: the caller vouches for the arguments.
                unsafe { $method.take(lock, Instant::NEVER, || $untimed::real(lock)) }
            }

            fn $timed(lock: *mut $type, time: *const timespec) -> c_int {
                // SAFETY: the caller vouches for the arguments.
                unsafe { $method.take_by(lock, CLOCK_REALTIME, time, || $timed::real(lock, time)) }
            }

            fn $clocked(lock: *mut $type, clock: clockid_t, time: *const timespec) -> c_int {
                // SAFETY: the caller vouches for the arguments.
                unsafe { $method.take_by(lock, clock, time, || $clocked::real(lock, clock, time)) }
            }
        }
    };
}

route_method!(MUTEX, pthread_mutex_t: pthread_mutex_lock, pthread_mutex_timedlock, pthread_mutex_clocklock);
route_method!(READ, pthread_rwlock_t: pthread_rwlock_rdlock, pthread_rwlock_timedrdlock, pthread_rwlock_clockrdlock);
route_method!(WRITE, pthread_rwlock_t: pthread_rwlock_wrlock, pthread_rwlock_timedwrlock, pthread_rwlock_clockwrlock);

sys::route! {
    fn pthread_mutex_unlock(mutex: *mut pthread_mutex_t) -> c_int {
        // SAFETY: the caller vouches for the mutex.
        released(mutex.addr(), unsafe { pthread_mutex_unlock::real(mutex) })
    }

    fn pthread_rwlock_unlock(lock: *mut pthread_rwlock_t) -> c_int {
        // SAFETY: the caller vouches for the lock.
        released(lock.addr(), unsafe { pthread_rwlock_unlock::real(lock) })
    }
}
