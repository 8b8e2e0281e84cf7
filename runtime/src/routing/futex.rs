//! A futex for green threads: wait queues, chosen by the word's address.
//!
//! Invariant: a waiter compares the word and queues under one hold of its bucket's guard, and a waker takes that guard
//! after changing the word. So either the waiter sees the change or the waker sees the waiter, as in the kernel.

use crate::sys::Instant;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::wait::{Address, AddressTable, Request};

#[derive(Debug, PartialEq, Eq)]
pub enum FutexResult {
    Woken,
    /// The word did not hold the expected value.
    Changed,
    TimedOut,
}

/// The waiters, in `N` buckets.
pub struct Futexes<const N: usize>(AddressTable<N>);

impl<const N: usize> Futexes<N> {
    crate::const_unless_loom! {
        pub fn new() -> Self {
            Self(AddressTable::new())
        }
    }

    /// The number of the bucket for `address`.
    pub fn index(&self, address: usize) -> usize {
        Address(address).bucket(N)
    }

    /// Parks the caller if `word` holds `expected`.
    pub fn wait(&self, word: &AtomicU32, expected: u32, deadline: Instant) -> FutexResult {
        let address = Address::of(word);
        let bucket = self.0.lock(address);
        // ORDERING: Relaxed. The guard orders this with any waker, and a futex promises no more.
        if word.load(Relaxed) != expected {
            return FutexResult::Changed;
        }
        bucket.wait_as(Request::new(address).until(deadline)).map_or(FutexResult::TimedOut, |()| FutexResult::Woken)
    }

    /// Wakes up to `most` threads that wait on `address`, and says how many.
    pub fn wake(&self, address: usize, most: usize) -> usize {
        self.0.lock(Address(address)).wake_up_to(Address(address), most)
    }

    /// Wakes every waiter in bucket `index`. Each looks at its word again, as after any stray wake.
    pub fn wake_bucket(&self, index: usize) {
        self.0.wake_bucket(index);
    }
}
