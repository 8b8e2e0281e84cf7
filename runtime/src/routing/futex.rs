//! A futex for green threads: wait queues, chosen by the word's address.
//!
//! Invariant: a waiter compares the word and queues under one hold of its bucket's guard, and a waker takes that guard
//! after changing the word. So either the waiter sees the change or the waker sees the waiter, as in the kernel.

use crate::sys::Instant;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::wait::{Ticket, WaitQueue};
use std::ptr;

#[derive(Debug, PartialEq, Eq)]
pub enum FutexResult {
    Woken,
    /// The word did not hold the expected value.
    Changed,
    TimedOut,
}

/// `N` is a power of two.
pub struct Futexes<const N: usize>(pub [WaitQueue; N]);

impl<const N: usize> Futexes<N> {
    /// The number of the bucket for `address`.
    pub fn index(&self, address: usize) -> usize {
        // Fibonacci hashing: words on different stacks share their low bits.
        (address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) % N
    }

    fn bucket(&self, address: usize) -> &WaitQueue {
        &self.0[self.index(address)]
    }

    /// Parks the caller if `word` holds `expected`.
    pub fn wait(&self, word: &AtomicU32, expected: u32, deadline: Instant) -> FutexResult {
        let address = ptr::from_ref(word).addr();
        let bucket = self.bucket(address).lock();
        // ORDERING: Relaxed. The guard orders this with any waker, and a futex promises no more.
        if word.load(Relaxed) != expected {
            return FutexResult::Changed;
        }
        bucket
            .wait_as(Ticket { tag: address, ..Ticket::until(deadline) }, || ())
            .map_or(FutexResult::TimedOut, |_| FutexResult::Woken)
    }

    /// Wakes up to `most` threads that wait on `address`, and says how many.
    pub fn wake(&self, address: usize, most: usize) -> usize {
        self.bucket(address).lock().wake_where(most, 0, |waiter| waiter.tag() == address)
    }

    /// Wakes every waiter on every word. Each looks at its word again, as after any stray wake.
    pub fn wake_everyone(&self) {
        self.0.iter().for_each(|bucket| _ = bucket.lock().wake_all());
    }
}
