//! The lock that spins a little, then yields.
//!
//! Fixes: the wasted slice. A holder that is slow to release has probably been preempted, and needs our CPU.
//!
//! Still wrong: waiters stay runnable. With a hundred of them, a hundred switches may pass before the holder runs,
//! and the CPUs never idle. Any waiter may lose for ever.

use super::CompareAndSwap;
use lock_api::{GuardSend, RawMutex};
use setpark_runtime::internal::{MODELLED, spin_loop, yield_now};

/// Tries before each yield. Together they should last about as long as the switch that they may save.
const SPINS: u32 = if MODELLED { 1 } else { 8 };

/// Spins briefly, then lets other threads run before it tries again.
///
/// ```
/// use setpark::sync::classic::{Lock, SpinThenYield};
///
/// let lock = Lock::<SpinThenYield, _>::new(1);
/// *lock.lock() *= 2;
/// assert_eq!(lock.into_inner(), 2);
/// ```
#[derive(Debug, Default)]
pub struct SpinThenYield {
    flag: CompareAndSwap,
}

// SAFETY: it is held exactly when `flag` is.
unsafe impl RawMutex for SpinThenYield {
    const INIT: Self = unlocked!(Self { flag: CompareAndSwap::INIT });
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        loop {
            for _ in 0..SPINS {
                if self.try_lock() {
                    return;
                }
                spin_loop();
            }
            yield_now();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.flag.try_lock()
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds this lock, and so `flag`.
        unsafe { self.flag.unlock() }
    }
}
