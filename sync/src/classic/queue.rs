//! The Solaris queue lock: a guard, a flag and a queue.
//!
//! Fixes: burnt CPU, and starvation. A waiter sleeps, and a release hands the lock to the one that came first.
//! Threads spin only on the guard, which is held for a few instructions and with interrupts masked.
//!
//! Still wrong: the new holder is asleep when it gets the lock. Whoever comes before it runs must sleep too, so once
//! a queue has formed every turn costs a switch: a convoy. Even a free lock costs two trips through the guard.
//!
//! Invariant: if the queue holds a waiter, the flag is set.

use crate::SpinLock;
use lock_api::{GuardSend, RawMutex};
use setpark_runtime::park::{Unparker, setpark};
use std::collections::VecDeque;
use std::mem;

/// Parks its waiters in a queue, and hands itself to each in turn.
///
/// `lock` panics if the caller holds a `SpinLock` or the interrupt mask.
///
/// ```
/// use setpark::sync::classic::{Lock, Queue};
///
/// let lock = Lock::<Queue, _>::new(0);
/// setpark::thread::scope(|scope| {
///     let mut guard = lock.lock();
///     scope.spawn(|| *lock.lock() *= 2);
///     *guard = 21;
/// });
/// assert_eq!(lock.into_inner(), 42);
/// ```
#[derive(Debug, Default)]
pub struct Queue {
    guard: SpinLock<State>,
}

#[derive(Debug, Default)]
struct State {
    /// Whether the lock is held.
    flag: bool,
    queue: VecDeque<Unparker>,
}

// SAFETY: a thread becomes the holder by setting a clear flag under the guard, or by being the one waiter that the
// last holder unparks. The guard or the unpark carries that holder's writes, and `park` never returns early.
unsafe impl RawMutex for Queue {
    const INIT: Self = unlocked!(Self { guard: SpinLock::new(State { flag: false, queue: VecDeque::new() }) });
    type GuardMarker = GuardSend;

    fn lock(&self) {
        super::assert_may_park();
        let mut guard = self.guard.lock();
        if !guard.flag {
            guard.flag = true;
            return;
        }
        // "I am about to park." From here on an unpark is kept for us.
        let (parker, unparker) = setpark();
        guard.queue.push_back(unparker);
        drop(guard);
        // The holder may unlock right here, before we sleep. Thanks to `setpark`, `park` then returns at once.
        parker.park();
    }

    fn try_lock(&self) -> bool {
        !mem::replace(&mut self.guard.lock().flag, true)
    }

    unsafe fn unlock(&self) {
        let mut guard = self.guard.lock();
        match guard.queue.pop_front() {
            // The flag stays set, so no newcomer can slip in before the waiter runs.
            Some(next) => _ = next.unpark(),
            None => guard.flag = false,
        }
    }
}
