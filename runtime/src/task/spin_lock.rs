//! The spin lock under every queue in the runtime: xv6's `struct spinlock`, and what Solaris calls a queue's *guard*.
//!
//! Invariant: its holder is masked. A holder that could be preempted would leave its own CPU spinning for ever.
//!
//! Code under it does not allocate, park or log. `lock_order` says which locks may be taken under which.

use super::lock_order::Rank;
use super::mask::{Masked, is_disabled};
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Release};
use crate::sys::{self, Backoff, UnsafeCell};
use std::ops::{Deref, DerefMut};

const FREE: u32 = 0;
const HELD: u32 = 1;

/// The bare lock.
pub struct RawSpinLock(AtomicU32);

impl RawSpinLock {
    crate::const_unless_loom! {
        pub fn new() -> Self {
            Self(AtomicU32::new(FREE))
        }
    }

    /// The caller keeps its mask until it has called `release`.
    #[inline(always)]
    pub fn acquire(&self, masked: &Masked, rank: Rank) {
        masked.local().locks.check(rank);
        // ORDERING: Acquire pairs with the Release in `release`, and shows us the last holder's writes.
        if self.0.swap(HELD, Acquire) != FREE {
            self.acquire_slow();
        }
    }

    #[cold]
    fn acquire_slow(&self) {
        let mut backoff = Backoff::default();
        loop {
            backoff.pause_while(&self.0, HELD);
            // ORDERING: as in `acquire`.
            if self.0.swap(HELD, Acquire) == FREE {
                return;
            }
        }
    }

    /// # Safety
    /// The caller holds the lock.
    #[inline(always)]
    pub unsafe fn release(&self) {
        // ORDERING: Release publishes the guarded data to the Acquire in `acquire`.
        // loom can order a plain store before a swap that failed earlier, and strand the spinner.
        if sys::MODELLED {
            _ = self.0.swap(FREE, Release)
        } else {
            self.0.store(FREE, Release)
        }
        assert!(!sys::MODELLED || is_disabled(), "a spin lock was held without the mask");
        Backoff::changed(&self.0);
    }
}

/// A value under a spin lock.
#[repr(C)]
pub struct SpinLock<T> {
    lock: RawSpinLock,
    rank: Rank,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: Send> Sync for SpinLock<T> {}

impl<T> SpinLock<T> {
    crate::const_unless_loom! {
        pub fn new(rank: Rank, value: T) -> Self {
            Self { lock: RawSpinLock::new(), rank, value: UnsafeCell::new(value) }
        }
    }

    /// The bare lock, for a holder that leaves the value alone.
    pub fn raw(&self) -> &RawSpinLock {
        &self.lock
    }

    /// Writes the value without the lock, and without a look at the old one.
    ///
    /// # Safety
    /// Nobody else uses the value meanwhile.
    pub unsafe fn overwrite(&self, value: T) {
        // SAFETY: as the caller promised.
        self.value.with_mut(|old| unsafe { old.write(value) });
    }

    /// Runs `f`, which must not panic, under the lock.
    #[inline(always)]
    pub fn with<R>(&self, masked: &Masked, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.lock(masked))
    }

    /// Takes the lock until the result is dropped, for a caller whose holds overlap.
    #[inline(always)]
    pub fn lock<'a>(&'a self, masked: &'a Masked) -> SpinLockGuard<'a, T> {
        self.lock.acquire(masked, self.rank);
        masked.local().locks.count(self.rank, 1);
        SpinLockGuard(self, masked)
    }
}

/// Holds a spin lock, and borrows the mask.
pub struct SpinLockGuard<'a, T>(&'a SpinLock<T>, &'a Masked);

impl<T> Deref for SpinLockGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: we hold the lock.
        self.0.value.with(|value| unsafe { &*value })
    }
}

impl<T> DerefMut for SpinLockGuard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the lock keeps other CPUs out, the mask keeps out this CPU's other threads, and `&mut self` bars any
        // other borrow.
        self.0.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T> Drop for SpinLockGuard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.1.local().locks.count(self.0.rank, -1);
        // SAFETY: we hold the lock.
        unsafe { self.0.lock.release() };
    }
}
