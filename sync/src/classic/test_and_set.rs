//! The test-and-set lock: the loop in xv6's `acquire`, without the `pushcli`.
//!
//! Fixes: "if the flag is clear, set it" is two steps, and two threads can both take the first. A swap is one step.
//!
//! Still wrong: every try is a write, so waiters pull the flag's cache line from each other and from the holder. Any
//! of them may lose for ever. If the holder is preempted, each spins away a whole time slice.

use super::atomic::AtomicBool;
use super::atomic::Ordering::{Acquire, Release};
use lock_api::{GuardSend, RawMutex};
use setpark_runtime::internal::spin_loop;

/// Spins on an atomic swap. It is the simplest lock that works for any number of threads.
///
/// ```
/// use setpark::sync::classic::{Lock, TestAndSet};
///
/// let lock = Lock::<TestAndSet, _>::new(0);
/// let guard = lock.lock();
/// assert!(lock.try_lock().is_none());
/// ```
#[derive(Debug, Default)]
pub struct TestAndSet {
    held: AtomicBool,
}

// SAFETY: of the swaps between one `unlock` and the next, only the first reads false.
unsafe impl RawMutex for TestAndSet {
    const INIT: Self = unlocked!(Self { held: AtomicBool::new(false) });
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        while !self.try_lock() {
            spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        // ORDERING: Acquire pairs with the Release in `unlock`, and shows us the last holder's writes.
        !self.held.swap(true, Acquire)
    }

    #[inline]
    unsafe fn unlock(&self) {
        // ORDERING: Release publishes our writes to the Acquire in `try_lock`.
        self.held.store(false, Release);
    }
}
