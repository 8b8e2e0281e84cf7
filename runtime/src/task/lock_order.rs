//! The order in which the runtime takes its spin locks. Debug builds assert it.

use crate::sys;
use std::cell::Cell;

/// A thread takes locks in this order, and holds at most one of each rank unless the rank says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i8)]
pub enum Rank {
    /// A wait queue's. Programs may nest these in any order, so they are checked but not counted.
    WaitQueue = -2,
    /// The one lock that a thread holds while it looks for a deadlock.
    DeadlockWalk,
    /// A task's `inheritance`. The deadlock walk may hold two, and `trim` those of many free tasks. Its number is 0 so that
    /// a task whose memory has been zeroed still has this rank.
    Inheritance = 0,
    /// A run queue, timers, the spares, a free list, or any other of the scheduler's.
    Scheduler,
    /// A ring of recorded events.
    EventRing,
}

impl Rank {
    const fn index(self) -> usize {
        (self as i8 - Self::WaitQueue as i8) as usize
    }
}

/// How many locks of each rank a thread holds. A signal handler leaves the counts as it found them.
pub struct HeldLocks([Cell<u8>; Rank::EventRing.index() + 1]);

impl HeldLocks {
    pub const fn new() -> Self {
        Self([const { Cell::new(0) }; _])
    }

    /// Whether the thread may take a lock of `rank` now.
    fn allow(&self, rank: Rank) -> bool {
        let walking = rank == Rank::Inheritance && self.0[Rank::DeadlockWalk.index()].get() != 0;
        self.0[rank.index() + usize::from(walking)..].iter().all(|count| count.get() == 0)
    }

    /// Call it before taking a lock of `rank`.
    #[inline(always)]
    pub fn check(&self, rank: Rank) {
        if cfg!(debug_assertions) && !self.allow(rank) {
            sys::fatal("spin locks are taken in the order of their ranks");
        }
    }

    /// Counts a lock that is taken (1) or released (-1).
    #[inline(always)]
    pub fn count(&self, rank: Rank, change: i8) {
        if cfg!(debug_assertions) {
            self.0[rank.index()].update(|count| count.wrapping_add_signed(change));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{HeldLocks, Rank::*};

    #[test]
    fn only_later_ranks_may_be_taken_but_for_the_walks_second_task() {
        let held = HeldLocks::new();
        held.0[Inheritance.index()].set(1);
        let allowed = || [WaitQueue, DeadlockWalk, Inheritance, Scheduler, EventRing].map(|rank| held.allow(rank));
        assert_eq!(allowed(), [false, false, false, true, true]);
        held.0[DeadlockWalk.index()].set(1);
        assert_eq!(allowed(), [false, false, true, true, true]);
    }
}
