//! The futex lock, as on Linux: one word, and a queue that is kept elsewhere and found by the word's address.
//!
//! Fixes: the convoy, and the cost of a free lock. With no contention, `lock` and `unlock` are one atomic instruction
//! each. A release frees the lock rather than hand it over, so a running thread can take it at once.
//!
//! Still wrong: a woken waiter can lose to newcomers for ever. The word does not say who holds it, so a waiter can
//! neither tell whether spinning would pay nor lend its priority. `Mutex` mends all three.
//!
//! Invariant: while a thread sleeps, either the word is `CONTENDED` or a woken thread is on its way to make it so.
//!
//! The kernel's half is here too, as `futex_wait` and `futex_wake`. They park a green thread, not its worker.

use super::atomic::AtomicU32;
use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::table::Table;
use lock_api::{GuardSend, RawMutex};

const FREE: u32 = 0;
const HELD: u32 = 1;
/// Held, and someone may be asleep.
const CONTENDED: u32 = 2;

/// Takes a free lock with one instruction, and otherwise sleeps on the address of its one word.
///
/// `lock` panics if the caller holds a `SpinLock` or the interrupt mask.
///
/// ```
/// use setpark::sync::classic::{Futex, Lock};
///
/// let lock = Lock::<Futex, u32>::new(7);
/// assert_eq!((*lock.lock(), size_of::<Futex>()), (7, 4));
/// ```
#[derive(Debug, Default)]
pub struct Futex {
    word: AtomicU32,
}

// SAFETY: a thread becomes the holder only by changing the word from `FREE`, and only `unlock` changes it back.
unsafe impl RawMutex for Futex {
    const INIT: Self = unlocked!(Self { word: AtomicU32::new(FREE) });
    type GuardMarker = GuardSend;

    #[inline]
    fn lock(&self) {
        super::assert_may_park();
        if self.try_lock() {
            return;
        }
        // Even when we win we leave `CONTENDED`, as we cannot tell whether others still sleep.
        // ORDERING: Acquire, as in `try_lock`.
        while self.word.swap(CONTENDED, Acquire) != FREE {
            futex_wait(&self.word, CONTENDED);
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        // ORDERING: Acquire pairs with the Release in `unlock`, and shows us the last holder's writes. A failure
        // reads no guarded data, so Relaxed.
        self.word.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        // ORDERING: Release publishes our writes to the next holder's Acquire.
        if self.word.swap(FREE, Release) == CONTENDED {
            futex_wake(&self.word);
        }
    }
}

/// Sleeps, unless the word has changed. The look does the work of `setpark`: an unlock either comes before it, and is
/// seen, or needs the guard that we hold until we are queued.
#[cold]
fn futex_wait(word: &AtomicU32, expected: u32) {
    let sleepers = Table::Futexes.lock(word);
    // ORDERING: Relaxed, as the guard orders this with `futex_wake`.
    if word.load(Relaxed) == expected {
        sleepers.join();
    }
}

#[cold]
fn futex_wake(word: &AtomicU32) {
    Table::Futexes.lock(word).wake(1);
}
