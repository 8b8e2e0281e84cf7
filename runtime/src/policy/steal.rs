//! When one CPU takes threads from another, and how many.
//!
//! An idle CPU steals from a queue only once it has seen a thread wait there. Threads that pass work back and forth in
//! under a microsecond run fastest on one CPU, where their data stays in one cache. A busy CPU does not search for
//! work, so it evens out the load at each tick instead.

use super::class::{Class, Classes, Kind};
use super::tuning::MOST_STOLEN;
use crate::task::LEVELS;

/// A look at a run queue from outside its lock. The two counts of picks wrap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Glance {
    /// Threads in the lanes.
    pub waiting: u32,
    pub has_next: bool,
    /// How many threads the queue's own CPU has ever picked, and how many of those came from the lanes.
    pub picks: u32,
    pub picks_from_lanes: u32,
}

impl Glance {
    /// How many threads are runnable, not counting one that runs.
    pub fn len(self) -> u32 {
        self.waiting + u32::from(self.has_next)
    }
}

/// What a thief takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Steal {
    pub classes: Classes,
    pub most: u32,
}

impl Steal {
    fn new(classes: Classes, most: u32) -> Option<Self> {
        (classes != Classes::NONE && most != 0).then_some(Self { classes, most: most.min(MOST_STOLEN) })
    }
}

/// What an idle CPU takes from a queue that it has looked at twice, `STEAL_DELAY` apart: half, if any thread has waited.
pub fn when_idle(before: Glance, after: Glance) -> Option<Steal> {
    let served = after.picks_from_lanes.wrapping_sub(before.picks_from_lanes);
    let one_has_waited = served < before.waiting || after.picks == before.picks;
    Steal::new(Classes::ALL, after.len().div_ceil(2)).filter(|_| one_has_waited)
}

/// What a busy CPU takes from any other at a tick, given the classes that wait on each.
///
/// It takes all that it can from a CPU that is `stalled`, and otherwise one thread that outranks all of its own.
pub fn urgently(own: Classes, victim: Classes, stalled: bool) -> Option<Steal> {
    if stalled {
        return Steal::new(victim, MOST_STOLEN);
    }
    Steal::new(victim.and(Classes::above(own.first()?.level())), 1)
}

/// The threads in a queue.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub occupied: Classes,
    pub waiting: [u32; LEVELS],
}

/// What a busy CPU takes at a tick, to even out its load with one other's. It has queued its own running thread again.
///
/// Threads in credit stay where they are, as they will not wait for long.
pub fn to_balance(own: Load, victim: Load) -> Option<Steal> {
    let movable =
        |level| victim.occupied.and(Classes::after(Class::new(level, Kind::InCredit))).and(Classes::at(level));
    // The victim has one more thread than its queue shows: the one that it is running.
    let excess = |victims: u32, own: u32| (victims + 1).saturating_sub(own) / 2;
    // First even out the thief's highest level alone: lower threads get little CPU, yet can make the totals equal.
    // Failing that, even out the totals, with threads from the victim's lowest level.
    let (best, worst) = (own.occupied.first()?.level(), victim.occupied.last()?.level());
    Steal::new(movable(best), excess(victim.waiting[usize::from(best)], own.waiting[usize::from(best)]))
        .or_else(|| Steal::new(movable(worst), excess(victim.waiting.iter().sum(), own.waiting.iter().sum())))
}
