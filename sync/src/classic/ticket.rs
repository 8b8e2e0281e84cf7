//! The ticket lock: take a number with fetch-and-add, and wait until it is called.
//!
//! Fixes: starvation. Threads get the lock in the order in which they asked.
//!
//! Still wrong: only one waiter can go next. If that one has been preempted, the lock stands idle and all the others
//! spin. With more threads than CPUs that is nearly always so, and each turn costs a time slice.

use super::atomic::AtomicU64;
use super::atomic::Ordering::{Acquire, Relaxed, Release};
use lock_api::{GuardSend, RawMutex};
use setpark_runtime::internal::spin_loop;

/// Spins until its number is called: first come, first served.
///
/// ```
/// use setpark::sync::classic::{Lock, Ticket};
///
/// let lock = Lock::<Ticket, _>::new(vec![1]);
/// lock.lock().push(2);
/// assert_eq!(lock.into_inner(), [1, 2]);
/// ```
#[derive(Debug, Default)]
pub struct Ticket {
    /// The next number to give out. 64 bits do not wrap in centuries.
    next: AtomicU64,
    /// The number that may hold the lock. Only the holder writes it.
    serving: AtomicU64,
}

// SAFETY: each number is given out once, and only its owner moves `serving` past it.
unsafe impl RawMutex for Ticket {
    const INIT: Self = unlocked!(Self { next: AtomicU64::new(0), serving: AtomicU64::new(0) });
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        // ORDERING: Relaxed, as a number need only be unique.
        let mine = self.next.fetch_add(1, Relaxed);
        // ORDERING: Acquire pairs with the Release in `unlock`, and shows us the last holder's writes.
        while self.serving.load(Acquire) != mine {
            spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        // A number cannot be given back, so take one only if it is being served. ORDERING: as in `lock`.
        let serving = self.serving.load(Acquire);
        self.next.compare_exchange(serving, serving + 1, Relaxed, Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        // ORDERING: Release publishes our writes to the next number's Acquire. The load is Relaxed, as nobody else
        // writes while we hold the lock.
        self.serving.store(self.serving.load(Relaxed) + 1, Release);
    }
}
