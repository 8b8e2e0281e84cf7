//! The spin lock: xv6's `struct spinlock`.
//!
//! Invariant: its holder is masked, from before it takes the word until after it frees it. A holder that could be
//! preempted would leave its own CPU spinning, and an interrupt handler that wanted the lock would wait for ever.

use setpark_runtime::internal::atomic::AtomicU64;
use setpark_runtime::internal::atomic::Ordering::{Acquire, Relaxed, Release};
use setpark_runtime::internal::{Backoff, Instant, UnsafeCell, current_owner};
use setpark_runtime::interrupt;
use std::ops::{Deref, DerefMut};
use std::{fmt, time::Duration};

const FREE: u64 = 0;

/// A lock that never parks, and masks interrupts while it is held. It suits a few instructions' work.
///
/// Its holder may not park: a `sleep` or a contended `Mutex` under it panics. It is not poisoned by a panic.
///
/// ```
/// let count = setpark::sync::SpinLock::new(0);
/// let mut guard = count.lock();
/// *guard += 1;
/// assert!(count.is_held_by_current_thread() && setpark::interrupt::is_disabled());
/// ```
pub struct SpinLock<T: ?Sized> {
    /// The holder, or `FREE`.
    holder: AtomicU64,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: ?Sized + Send> Sync for SpinLock<T> {}

impl<T> SpinLock<T> {
    setpark_runtime::const_unless_loom! {
        /// An unlocked spin lock.
        pub fn new(value: T) -> Self {
            Self { holder: AtomicU64::new(FREE), value: UnsafeCell::new(value) }
        }
    }

    /// Unwraps the value.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T: ?Sized> SpinLock<T> {
    /// Takes the lock if it is free.
    #[inline]
    pub fn try_lock(&self) -> Option<SpinLockGuard<'_, T>> {
        let (me, mask) = (current_owner().0, interrupt::disable());
        // ORDERING: Acquire pairs with the Release in the guard's drop, and shows us the last holder's writes.
        self.holder.compare_exchange(FREE, me, Acquire, Relaxed).ok().map(|_| SpinLockGuard { lock: self, _mask: mask })
    }

    /// Spins until it has the lock.
    ///
    /// # Panics
    /// If the caller holds this lock already.
    #[inline]
    #[track_caller]
    pub fn lock(&self) -> SpinLockGuard<'_, T> {
        loop {
            if let Some(guard) = self.try_lock() {
                return guard;
            }
            self.spin_slow(Instant::NEVER);
        }
    }

    /// As [`lock`](Self::lock), for at most `timeout`.
    #[track_caller]
    pub fn lock_timeout(&self, timeout: Duration) -> Option<SpinLockGuard<'_, T>> {
        let deadline = Instant::after(timeout);
        loop {
            let guard = self.try_lock();
            if guard.is_some() || !self.spin_slow(deadline) {
                return guard;
            }
        }
    }

    /// Waits, unmasked, for the lock to look free. False at the deadline.
    #[cold]
    #[track_caller]
    fn spin_slow(&self, deadline: Instant) -> bool {
        assert!(
            !self.is_held_by_current_thread(),
            "deadlock: this thread already holds the SpinLock that it is trying to acquire; drop the first guard"
        );
        let mut backoff = Backoff::default();
        while !deadline.has_passed() {
            backoff.pause();
            // ORDERING: Relaxed, as `try_lock` acquires. Only reading leaves the word in the holder's cache.
            if self.holder.load(Relaxed) == FREE {
                return true;
            }
        }
        false
    }

    /// Whether the caller is the holder: xv6's `holding`.
    pub fn is_held_by_current_thread(&self) -> bool {
        // ORDERING: Relaxed: only this thread can make the word name it, or stop naming it.
        self.holder.load(Relaxed) == current_owner().0
    }

    /// Lends the value without locking, which the exclusive borrow makes needless.
    pub fn get_mut(&mut self) -> &mut T {
        // SAFETY: nobody else can reach the lock.
        self.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T: Default> Default for SpinLock<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for SpinLock<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for SpinLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.try_lock() {
            Some(guard) => f.debug_struct("SpinLock").field("data", &&*guard).finish(),
            None => f.debug_struct("SpinLock").field("data", &"<locked>").finish(),
        }
    }
}

/// Holds a [`SpinLock`] and the mask, and lends the value. Dropping it unlocks, and then unmasks.
#[must_use = "the SpinLock is unlocked at once if this is dropped"]
#[clippy::has_significant_drop]
pub struct SpinLockGuard<'a, T: ?Sized> {
    pub(crate) lock: &'a SpinLock<T>,
    _mask: interrupt::Guard,
}

// SAFETY: a shared guard lends only a shared value.
unsafe impl<T: ?Sized + Sync> Sync for SpinLockGuard<'_, T> {}

impl<T: ?Sized> Deref for SpinLockGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        self.lock.value.with(|value| unsafe { &*value })
    }
}

impl<T: ?Sized> DerefMut for SpinLockGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock, and `&mut self` bars any other borrow.
        self.lock.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T: ?Sized> Drop for SpinLockGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // ORDERING: Release publishes the value to the Acquire in `try_lock`.
        self.lock.holder.store(FREE, Release);
    }
}

crate::format_as_value!(SpinLockGuard);
