//! The typed face of the adaptive mutex.

mod raw;

use crate::poison::{Entry, Poison, attempt, describe};
use raw::RawMutex;
use setpark_runtime::internal::{Instant, Label, UnsafeCell};
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{LockResult, TryLockResult};
use std::{fmt, marker::PhantomData, time::Duration};

/// A lock that spins while its holder is on a CPU, and otherwise parks. It is used as [`std::sync::Mutex`] is.
///
/// A running thread may take it ahead of those that wait, but not ahead of one that has waited a millisecond. Its
/// holder inherits the [priority](setpark_runtime::thread::Priority) of its best waiter.
///
/// ```
/// use setpark::{sync::Mutex, thread};
///
/// let total = Mutex::new(0);
/// thread::scope(|scope| {
///     for _ in 0..100 {
///         scope.spawn(|| *total.lock().unwrap() += 1);
///     }
/// });
/// assert_eq!(total.into_inner().unwrap(), 100);
/// ```
pub struct Mutex<T: ?Sized> {
    pub(crate) raw: RawMutex,
    pub(crate) label: Label,
    pub(crate) poison: Poison,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}
impl<T: ?Sized> UnwindSafe for Mutex<T> {}
impl<T: ?Sized> RefUnwindSafe for Mutex<T> {}

impl<T> Mutex<T> {
    setpark_runtime::const_unless_loom! {
        /// An unlocked mutex.
        #[inline]
        #[track_caller]
        pub fn new(value: T) -> Self {
            Self { raw: RawMutex::new(), label: Label::here(), poison: Poison::new(), value: UnsafeCell::new(value) }
        }
    }

    setpark_runtime::const_unless_loom! {
        /// As [`new`](Self::new), and states an order: of the locks made at this place, lower ranks are taken first.
        ///
        /// Only [the lock-order checker](setpark_runtime::debug::check_lock_order) reads the rank.
        ///
        /// # Panics
        /// If the rank is 2<sup>31</sup> or more.
        #[inline]
        #[track_caller]
        pub fn with_rank(value: T, rank: u32) -> Self {
            let label = Label::ranked(rank);
            Self { raw: RawMutex::new(), label, poison: Poison::new(), value: UnsafeCell::new(value) }
        }
    }

    /// Unwraps the value. The error, which holds it too, means that the mutex is poisoned.
    pub fn into_inner(self) -> LockResult<T> {
        self.poison.wrap(self.value.into_inner())
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Waits for the lock. The error, which holds the guard too, means that an earlier holder panicked.
    ///
    /// # Panics
    /// If the wait would never end: the caller holds this lock already, or holds one that its holder is waiting for,
    /// directly or through others. Also if it has to park while it holds a `SpinLock` or the interrupt mask.
    #[inline]
    #[track_caller]
    pub fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        self.raw.lock(&self.label, || Instant::NEVER);
        // SAFETY: an untimed lock returns only with the lock.
        unsafe { self.guard() }
    }

    /// Takes the lock if it is free, and otherwise fails with `WouldBlock`.
    #[inline]
    #[track_caller]
    pub fn try_lock(&self) -> TryLockResult<MutexGuard<'_, T>> {
        // SAFETY: the guard is made only if we have just taken the lock.
        attempt(self.label.try_with(|| self.raw.try_lock()), || unsafe { self.guard() })
    }

    /// As [`lock`](Self::lock), but fails with `WouldBlock` after `timeout`.
    #[track_caller]
    pub fn lock_timeout(&self, timeout: Duration) -> TryLockResult<MutexGuard<'_, T>> {
        // SAFETY: as in `try_lock`.
        attempt(self.raw.lock(&self.label, || Instant::after(timeout)), || unsafe { self.guard() })
    }

    /// # Safety
    /// The caller holds the lock, and has no guard for it.
    #[inline]
    unsafe fn guard(&self) -> LockResult<MutexGuard<'_, T>> {
        // SAFETY: as the caller promised.
        self.poison.wrap(unsafe { MutexGuard::new(self, Entry::now()) })
    }

    /// Whether a thread has panicked while holding the lock.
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
        // SAFETY: nobody else can reach the mutex.
        self.poison.wrap(self.value.with_mut(|value| unsafe { &mut *value }))
    }
}

impl<T: Default> Default for Mutex<T> {
    #[track_caller]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Mutex<T> {
    #[track_caller]
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        describe(f.debug_struct("Mutex"), self.try_lock(), &"<locked>", &self.poison)
    }
}

/// Holds a [`Mutex`] and lends its value. Dropping it unlocks.
#[must_use = "the Mutex is unlocked at once if this is dropped"]
#[clippy::has_significant_drop]
pub struct MutexGuard<'a, T: ?Sized + 'a> {
    pub(crate) mutex: &'a Mutex<T>,
    pub(crate) entry: Entry,
    /// The lock word names the thread that took it.
    not_send: PhantomData<*const ()>,
}

impl<'a, T: ?Sized> MutexGuard<'a, T> {
    /// # Safety
    /// The caller holds the lock, and has no guard for it.
    #[inline]
    pub(crate) unsafe fn new(mutex: &'a Mutex<T>, entry: Entry) -> Self {
        Self { mutex, entry, not_send: PhantomData }
    }
}

// SAFETY: a shared guard lends only a shared value.
unsafe impl<T: ?Sized + Sync> Sync for MutexGuard<'_, T> {}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        self.mutex.value.with(|value| unsafe { &*value })
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock, and `&mut self` bars any other borrow.
        self.mutex.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.mutex.poison.leave(self.entry);
        self.mutex.label.release();
        // SAFETY: the guard holds the lock.
        unsafe { self.mutex.raw.unlock() };
    }
}

crate::format_as_value!(MutexGuard);
