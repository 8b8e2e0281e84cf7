//! Safe handles to the locks under test. Each method returns libc's result.

use libc::{c_int, clockid_t, pthread_cond_t, pthread_mutex_t, pthread_rwlock_t, timespec};
use std::cell::UnsafeCell;
use std::{mem, time::Duration};

unsafe extern "C" {
    fn pthread_mutex_clocklock(mutex: *mut pthread_mutex_t, clock: clockid_t, time: *const timespec) -> c_int;
    fn pthread_cond_clockwait(
        cond: *mut pthread_cond_t,
        mutex: *mut pthread_mutex_t,
        clock: clockid_t,
        time: *const timespec,
    ) -> c_int;
    fn pthread_rwlock_timedrdlock(lock: *mut pthread_rwlock_t, time: *const timespec) -> c_int;
    fn pthread_rwlock_timedwrlock(lock: *mut pthread_rwlock_t, time: *const timespec) -> c_int;
    fn pthread_rwlock_clockrdlock(lock: *mut pthread_rwlock_t, clock: clockid_t, time: *const timespec) -> c_int;
    fn pthread_rwlock_clockwrlock(lock: *mut pthread_rwlock_t, clock: clockid_t, time: *const timespec) -> c_int;
}

/// Which form of a call to make.
#[derive(Clone, Copy)]
pub enum Until {
    Forever,
    /// The `timed` form, on the lock's own clock.
    Time(timespec),
    /// The `clock` form.
    Clock(clockid_t, timespec),
}

/// The time on `clock` once `delay` has passed.
pub fn time_after(clock: clockid_t, delay: Duration) -> timespec {
    let time = now(clock) + delay;
    timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() }
}

pub fn now(clock: clockid_t) -> Duration {
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable.
    assert_eq!(unsafe { libc::clock_gettime(clock, &mut time) }, 0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// A pthread object, which never moves.
pub struct Lock<T>(Box<UnsafeCell<T>>);

pub type Mutex = Lock<pthread_mutex_t>;
pub type Cond = Lock<pthread_cond_t>;
pub type RwLock = Lock<pthread_rwlock_t>;

// SAFETY: these objects are made for sharing.
unsafe impl<T> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub fn raw(&self) -> *mut T {
        self.0.get()
    }
}

impl Mutex {
    pub fn plain() -> Self {
        Self(Box::new(libc::PTHREAD_MUTEX_INITIALIZER.into()))
    }

    pub fn new(kind: c_int, sharing: c_int) -> Self {
        let mutex = Self::plain();
        // SAFETY: the attributes are initialised first.
        unsafe {
            let mut attributes = mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_settype(&mut attributes, kind);
            libc::pthread_mutexattr_setpshared(&mut attributes, sharing);
            assert_eq!(libc::pthread_mutex_init(mutex.raw(), &attributes), 0);
        }
        mutex
    }

    pub fn lock(&self, until: Until) -> c_int {
        // SAFETY: the mutex is initialised.
        unsafe {
            match until {
                Until::Forever => libc::pthread_mutex_lock(self.raw()),
                Until::Time(time) => libc::pthread_mutex_timedlock(self.raw(), &time),
                Until::Clock(clock, time) => pthread_mutex_clocklock(self.raw(), clock, &time),
            }
        }
    }

    pub fn unlock(&self) -> c_int {
        // SAFETY: tests unlock another thread's mutex only if its kind checks for that.
        unsafe { libc::pthread_mutex_unlock(self.raw()) }
    }

    /// Calls `f` under the lock.
    pub fn with<R>(&self, f: impl FnOnce() -> R) -> R {
        assert_eq!(self.lock(Until::Forever), 0);
        let result = f();
        assert_eq!(self.unlock(), 0);
        result
    }
}

impl Cond {
    pub fn plain() -> Self {
        Self(Box::new(libc::PTHREAD_COND_INITIALIZER.into()))
    }

    pub fn new(clock: clockid_t, sharing: c_int) -> Self {
        let cond = Self::plain();
        // SAFETY: the attributes are initialised first.
        unsafe {
            let mut attributes = mem::zeroed();
            libc::pthread_condattr_init(&mut attributes);
            libc::pthread_condattr_setclock(&mut attributes, clock);
            libc::pthread_condattr_setpshared(&mut attributes, sharing);
            assert_eq!(libc::pthread_cond_init(cond.raw(), &attributes), 0);
        }
        cond
    }

    pub fn wait(&self, mutex: &Mutex, until: Until) -> c_int {
        // SAFETY: both are initialised, and the caller holds the mutex unless its kind checks for that.
        unsafe {
            match until {
                Until::Forever => libc::pthread_cond_wait(self.raw(), mutex.raw()),
                Until::Time(time) => libc::pthread_cond_timedwait(self.raw(), mutex.raw(), &time),
                Until::Clock(clock, time) => pthread_cond_clockwait(self.raw(), mutex.raw(), clock, &time),
            }
        }
    }

    pub fn wait_until(&self, mutex: &Mutex, holds: impl Fn() -> bool) {
        while !holds() {
            assert_eq!(self.wait(mutex, Until::Forever), 0);
        }
    }

    pub fn signal(&self) {
        // SAFETY: it is initialised.
        assert_eq!(unsafe { libc::pthread_cond_signal(self.raw()) }, 0);
    }

    pub fn broadcast(&self) {
        // SAFETY: it is initialised.
        assert_eq!(unsafe { libc::pthread_cond_broadcast(self.raw()) }, 0);
    }
}

impl RwLock {
    /// glibc's `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP`.
    pub const PREFER_WRITERS: c_int = 2;

    pub fn plain() -> Self {
        Self(Box::new(libc::PTHREAD_RWLOCK_INITIALIZER.into()))
    }

    pub fn new(kind: c_int, sharing: c_int) -> Self {
        let lock = Self::plain();
        // SAFETY: the attributes are initialised first.
        unsafe {
            let mut attributes = mem::zeroed();
            libc::pthread_rwlockattr_init(&mut attributes);
            libc::pthread_rwlockattr_setkind_np(&mut attributes, kind);
            libc::pthread_rwlockattr_setpshared(&mut attributes, sharing);
            assert_eq!(libc::pthread_rwlock_init(lock.raw(), &attributes), 0);
        }
        lock
    }

    pub fn read(&self, until: Until) -> c_int {
        // SAFETY: the lock is initialised.
        unsafe {
            match until {
                Until::Forever => libc::pthread_rwlock_rdlock(self.raw()),
                Until::Time(time) => pthread_rwlock_timedrdlock(self.raw(), &time),
                Until::Clock(clock, time) => pthread_rwlock_clockrdlock(self.raw(), clock, &time),
            }
        }
    }

    pub fn write(&self, until: Until) -> c_int {
        // SAFETY: the lock is initialised.
        unsafe {
            match until {
                Until::Forever => libc::pthread_rwlock_wrlock(self.raw()),
                Until::Time(time) => pthread_rwlock_timedwrlock(self.raw(), &time),
                Until::Clock(clock, time) => pthread_rwlock_clockwrlock(self.raw(), clock, &time),
            }
        }
    }

    pub fn try_read(&self) -> c_int {
        // SAFETY: the lock is initialised.
        unsafe { libc::pthread_rwlock_tryrdlock(self.raw()) }
    }

    pub fn unlock(&self) -> c_int {
        // SAFETY: tests unlock only what they hold.
        unsafe { libc::pthread_rwlock_unlock(self.raw()) }
    }
}
