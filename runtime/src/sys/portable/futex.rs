//! A futex made of std's `Mutex` and `Condvar`: a table of them, chosen by the word's address.
//!
//! Invariant: a waiter compares the word and starts to wait under one hold of its bucket's lock, and a waker takes that
//! lock after changing the word. So either the waiter sees the change or the waker finds it waiting.
//!
//! Rejected: `std::thread::park`, whose one token for each thread belongs to the program.

use crate::sys::clock::Instant;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};

/// With 10,000 OS threads asleep, a wake disturbs two others. It is prime, as words on stacks share their low bits.
const BUCKETS: usize = 4093;

static TABLE: [(Mutex<()>, Condvar); BUCKETS] = [const { (Mutex::new(()), Condvar::new()) }; BUCKETS];

/// Sleeps in the kernel while `word` holds `expected`. It may return early. False means that the deadline passed.
pub fn futex_wait(word: &AtomicU32, expected: u32, deadline: Instant) -> bool {
    let (lock, changed) = &TABLE[word.as_ptr().addr() % BUCKETS];
    let held = lock.lock().unwrap_or_else(PoisonError::into_inner);
    // ORDERING: Relaxed. The lock orders this with any waker, and a futex promises no more.
    if word.load(Relaxed) != expected {
        return true;
    }
    if deadline == Instant::NEVER {
        drop(changed.wait(held));
    } else {
        drop(changed.wait_timeout(held, deadline.since(Instant::now())));
    }
    !deadline.has_passed()
}

/// Wakes every sleeper on `word`, which may have been freed.
pub fn futex_wake(word: *const AtomicU32) {
    let (lock, changed) = &TABLE[word.addr() % BUCKETS];
    drop(lock.lock());
    changed.notify_all();
}
