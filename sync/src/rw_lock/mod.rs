//! The typed face of the reader-writer lock.

mod guards;
mod raw;
mod turns;

pub use guards::{RwLockReadGuard, RwLockWriteGuard};

use crate::poison::{Poison, attempt, describe};
use raw::RawRwLock;
use setpark_runtime::internal::{Instant, Label, UnsafeCell};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{LockResult, TryLockResult};
use std::{fmt, time::Duration};

/// A lock for many readers or one writer, in which neither starves. It is used as [`std::sync::RwLock`] is.
///
/// A waiting writer keeps new readers out, so a thread that reads twice at once can deadlock, as it can with std's. A
/// writer inherits the [priority](setpark_runtime::thread::Priority) of the best waiter; readers do not.
///
/// Priority comes before arrival, so higher readers pass a waiting writer. A waiter that has been passed 200 times
/// joins those who passed it.
///
/// ```
/// let routes = setpark::sync::RwLock::new(vec!["/"]);
/// setpark::thread::scope(|scope| {
///     scope.spawn(|| routes.write().unwrap().push("/about"));
///     for _ in 0..10 {
///         scope.spawn(|| assert_eq!(routes.read().unwrap()[0], "/"));
///     }
/// });
/// assert_eq!(routes.read().unwrap().len(), 2);
/// ```
pub struct RwLock<T: ?Sized> {
    raw: RawRwLock,
    label: Label,
    poison: Poison,
    value: UnsafeCell<T>,
}

// SAFETY: the lock lends the value to one thread at a time, or shares it among several.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwLock<T> {}
impl<T: ?Sized> UnwindSafe for RwLock<T> {}
impl<T: ?Sized> RefUnwindSafe for RwLock<T> {}

impl<T> RwLock<T> {
    setpark_runtime::const_unless_loom! {
        /// An unlocked lock.
        #[inline]
        #[track_caller]
        pub fn new(value: T) -> Self {
            Self { raw: RawRwLock::new(), label: Label::here(), poison: Poison::new(), value: UnsafeCell::new(value) }
        }
    }

    setpark_runtime::const_unless_loom! {
        /// An unlocked lock with a rank, as for [`Mutex::with_rank`](crate::Mutex::with_rank).
        #[inline]
        #[track_caller]
        pub fn with_rank(value: T, rank: u32) -> Self {
            let label = Label::ranked(rank);
            Self { raw: RawRwLock::new(), label, poison: Poison::new(), value: UnsafeCell::new(value) }
        }
    }

    /// Unwraps the value. The error, which holds it too, means that the lock is poisoned.
    pub fn into_inner(self) -> LockResult<T> {
        self.poison.wrap(self.value.into_inner())
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits to share the lock. The error, which holds the guard too, means that a writer panicked.
    ///
    /// # Panics
    /// As [`write`](Self::write) does.
    #[inline]
    #[track_caller]
    pub fn read(&self) -> LockResult<RwLockReadGuard<'_, T>> {
        self.raw.read(&self.label, || Instant::NEVER);
        // SAFETY: an untimed wait returns only with the lock.
        self.poison.wrap(unsafe { RwLockReadGuard::new(self) })
    }

    /// Shares the lock if no writer holds it or keeps readers out, and otherwise fails with `WouldBlock`.
    #[inline]
    #[track_caller]
    pub fn try_read(&self) -> TryLockResult<RwLockReadGuard<'_, T>> {
        let taken = self.label.try_with(|| self.raw.try_read());
        // SAFETY: the guard is made only if we have just taken the lock.
        attempt(taken, || self.poison.wrap(unsafe { RwLockReadGuard::new(self) }))
    }

    /// As [`read`](Self::read), but fails with `WouldBlock` after `timeout`.
    #[track_caller]
    pub fn read_timeout(&self, timeout: Duration) -> TryLockResult<RwLockReadGuard<'_, T>> {
        let taken = self.raw.read(&self.label, || Instant::after(timeout));
        // SAFETY: as in `try_read`.
        attempt(taken, || self.poison.wrap(unsafe { RwLockReadGuard::new(self) }))
    }

    /// Waits to hold the lock alone. The error, which holds the guard too, means that a writer panicked.
    ///
    /// # Panics
    /// If the caller is the writer already, or holds a lock that the writer is waiting for, directly or through others.
    /// Also if it has to park while it holds a `SpinLock` or the interrupt mask.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> LockResult<RwLockWriteGuard<'_, T>> {
        self.raw.write(&self.label, || Instant::NEVER);
        // SAFETY: an untimed wait returns only with the lock.
        self.poison.wrap(unsafe { RwLockWriteGuard::new(self) })
    }

    /// Takes the lock if it is free, and otherwise fails with `WouldBlock`.
    #[inline]
    #[track_caller]
    pub fn try_write(&self) -> TryLockResult<RwLockWriteGuard<'_, T>> {
        let taken = self.label.try_with(|| self.raw.try_write());
        // SAFETY: as in `try_read`.
        attempt(taken, || self.poison.wrap(unsafe { RwLockWriteGuard::new(self) }))
    }

    /// As [`write`](Self::write), but fails with `WouldBlock` after `timeout`.
    #[track_caller]
    pub fn write_timeout(&self, timeout: Duration) -> TryLockResult<RwLockWriteGuard<'_, T>> {
        let taken = self.raw.write(&self.label, || Instant::after(timeout));
        // SAFETY: as in `try_read`.
        attempt(taken, || self.poison.wrap(unsafe { RwLockWriteGuard::new(self) }))
    }

    /// Whether a thread has panicked while it was the writer.
    #[inline]
    pub fn is_poisoned(&self) -> bool {
        self.poison.is_set()
    }

    /// Declares the value sound again.
    #[inline]
    pub fn clear_poison(&self) {
        self.poison.clear();
    }

    /// Lends the value without locking, which the exclusive borrow makes needless.
    pub fn get_mut(&mut self) -> LockResult<&mut T> {
        // SAFETY: nobody else can reach the lock.
        self.poison.wrap(self.value.with_mut(|value| unsafe { &mut *value }))
    }
}

impl<T: Default> Default for RwLock<T> {
    #[track_caller]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for RwLock<T> {
    #[track_caller]
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        describe(f.debug_struct("RwLock"), self.try_read(), &format_args!("<locked>"), &self.poison)
    }
}
