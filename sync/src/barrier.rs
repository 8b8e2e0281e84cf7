//! The barrier: a wait queue whose length is the count of arrivals.
//!
//! The last thread to arrive empties the queue under the guard, so any later arrival counts towards the next round. No
//! generation number is needed, because a wait in the queue never ends early.

use setpark_runtime::internal::{Reason, waiting_for};
use setpark_runtime::park::WaitQueue;
use std::fmt;

/// Holds threads until a set number have come. It is used as [`std::sync::Barrier`] is.
///
/// ```
/// let start = setpark::sync::Barrier::new(2);
/// setpark::thread::scope(|scope| {
///     let other = scope.spawn(|| start.wait().is_leader());
///     assert_ne!(start.wait().is_leader(), other.join().unwrap());
/// });
/// ```
pub struct Barrier {
    queue: WaitQueue,
    threads: usize,
}

impl Barrier {
    setpark_runtime::const_unless_loom! {
        /// A barrier for rounds of `threads` threads. With 0 or 1 it holds nobody.
        #[inline]
        #[must_use]
        pub fn new(threads: usize) -> Self {
            Self { queue: WaitQueue::new(()), threads }
        }
    }

    /// Sleeps until the round is complete.
    ///
    /// # Panics
    /// If the caller has to park while it holds a `SpinLock` or the interrupt mask.
    #[track_caller]
    pub fn wait(&self) -> BarrierWaitResult {
        let mut queue = self.queue.lock();
        let is_leader = queue.len() + 1 >= self.threads;
        if is_leader {
            queue.wake_all();
        } else {
            let _waiting = waiting_for(Reason::Barrier, std::ptr::from_ref(self).addr());
            queue.wait();
        }
        BarrierWaitResult { is_leader }
    }
}

impl fmt::Debug for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Barrier").finish_non_exhaustive()
    }
}

/// What [`Barrier::wait`] returns.
#[derive(Debug)]
pub struct BarrierWaitResult {
    is_leader: bool,
}

impl BarrierWaitResult {
    /// True for exactly one thread of each round.
    #[must_use]
    pub fn is_leader(&self) -> bool {
        self.is_leader
    }
}
