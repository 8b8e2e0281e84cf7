//! The guard lock: the spin lock under every queue in the runtime.
//!
//! Invariant: its holder is masked. A holder that could be preempted would leave its own CPU spinning for ever.
//!
//! Lock order: a wait queue, then any one of the scheduler's guards. Only the deadlock walk nests those: its own
//! guard, then the `standing` of two threads. Code under a guard does not allocate, park or log.

use crate::facade::atomic::AtomicU32;
use crate::facade::atomic::Ordering::{Acquire, Release};
use crate::facade::{Backoff, UnsafeCell};
use crate::interrupt::Masked;
use std::ops::Deref;

const FREE: u32 = 0;
const HELD: u32 = 1;

/// The bare lock.
pub struct GuardLock(AtomicU32);

impl GuardLock {
    crate::const_unless_loom! {
        pub fn new() -> Self {
            Self(AtomicU32::new(FREE))
        }
    }

    /// The caller keeps its mask until it has called `release`.
    #[inline(always)]
    pub fn acquire(&self, _: &Masked) {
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
        if cfg!(loom) {
            _ = self.0.swap(FREE, Release)
        } else {
            self.0.store(FREE, Release)
        }
        Backoff::changed(&self.0);
    }
}

/// A value under a guard lock.
pub struct Guarded<T> {
    lock: GuardLock,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: Send> Sync for Guarded<T> {}

impl<T> Guarded<T> {
    crate::const_unless_loom! {
        pub fn new(value: T) -> Self {
            Self { lock: GuardLock::new(), value: UnsafeCell::new(value) }
        }
    }

    /// Runs `f`, which must not panic, under the lock.
    #[inline(always)]
    pub fn with<R>(&self, masked: &Masked, f: impl FnOnce(&mut T) -> R) -> R {
        self.lock.acquire(masked);
        // SAFETY: the lock keeps other CPUs out, and the mask keeps out this CPU's other threads.
        let result = self.value.with_mut(|value| f(unsafe { &mut *value }));
        // SAFETY: we took it above.
        unsafe { self.lock.release() };
        result
    }

    /// Takes the lock for reading, for a caller whose holds overlap.
    pub fn lock<'a>(&'a self, masked: &'a Masked) -> Locked<'a, T> {
        self.lock.acquire(masked);
        Locked(self)
    }
}

/// Holds a guard lock, and borrows the mask.
pub struct Locked<'a, T>(&'a Guarded<T>);

impl<T> Deref for Locked<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: we hold the lock.
        self.0.value.with(|value| unsafe { &*value })
    }
}

impl<T> Drop for Locked<'_, T> {
    fn drop(&mut self) {
        // SAFETY: we hold the lock.
        unsafe { self.0.lock.release() };
    }
}
