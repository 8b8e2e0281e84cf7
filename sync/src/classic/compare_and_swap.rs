//! The compare-and-swap lock, with a test first.
//!
//! Fixes: test-and-set's traffic. A waiter only reads until the lock looks free, so it spins in its own cache.
//!
//! Still wrong: at each release all the waiters rush at once, and any of them may lose for ever. If the holder is
//! preempted, each spins away a whole time slice.

use super::atomic::AtomicBool;
use super::atomic::Ordering::{Acquire, Relaxed, Release};
use lock_api::{GuardSend, RawMutex};
use setpark_runtime::internal::spin_loop;

/// Spins on a load, and tries a compare-and-swap only when the lock looks free.
///
/// ```
/// use setpark::sync::classic::{CompareAndSwap, Lock};
///
/// static HITS: Lock<CompareAndSwap, u32> = Lock::new(0);
/// *HITS.lock() += 1;
/// assert_eq!(*HITS.lock(), 1);
/// ```
#[derive(Debug, Default)]
pub struct CompareAndSwap {
    held: AtomicBool,
}

// SAFETY: between one `unlock` and the next, only one compare-and-swap finds false.
unsafe impl RawMutex for CompareAndSwap {
    const INIT: Self = unlocked!(Self { held: AtomicBool::new(false) });
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        // ORDERING: Relaxed, as the load is only a hint: `try_lock` decides.
        while self.held.load(Relaxed) || !self.try_lock() {
            spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        // ORDERING: Acquire pairs with the Release in `unlock`, and shows us the last holder's writes. A failure
        // reads no guarded data, so Relaxed.
        self.held.compare_exchange(false, true, Acquire, Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        // ORDERING: Release publishes our writes to the Acquire in `try_lock`.
        self.held.store(false, Release);
    }
}
