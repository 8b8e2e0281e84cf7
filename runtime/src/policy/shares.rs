//! Which class of a run queue goes next.
//!
//! The first class that has a thread goes next, unless it is *stepping aside*. A priority level or a class steps aside
//! once it has run for its weight in slices while later ones waited, until they have had their part. A level also
//! steps aside once all of its threads have yielded, since whoever they are waiting for must then be lower.

use super::class::{Class, Classes, Kind};
use super::tuning::{CREDIT_WEIGHT, EVEN_WEIGHT, MOST_RUNS_PER_SLICE, PRIORITY_WEIGHT};
use crate::task::LEVELS;
use std::time::Duration;

/// A run that has just ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Run {
    pub class: Class,
    pub nanos: u64,
    pub yielded: bool,
}

/// How some classes divide the CPU with those that come after them.
struct Share {
    earlier: Classes,
    later: Classes,
    /// The earlier ones run this many times as long as the later ones.
    weight: i64,
    /// By how many nanoseconds the earlier ones are ahead of that, and the lead at which they step aside.
    lead: i64,
    limit: i64,
    /// The least that a run counts for.
    least_run: u64,
}

impl Share {
    fn new(earlier: Classes, later: Classes, weight: i64, slice: Duration) -> Self {
        Self { earlier, later, weight, lead: 0, limit: weight * slice.as_nanos() as i64, least_run: 0 }
    }

    fn record(&mut self, run: Run, waiting: Classes) {
        let (ran, nanos) = (Classes::only(run.class), run.nanos.max(self.least_run) as i64);
        if !self.later.meets(waiting) {
            self.lead = 0;
        } else if self.earlier.meets(ran) {
            self.lead += nanos;
        } else if self.later.meets(ran) {
            // The later ones owe nothing for time that the earlier ones did not want.
            let least = if self.earlier.meets(waiting) { -self.limit } else { 0 };
            self.lead = (self.lead - nanos * self.weight).max(least);
        }
    }
}

pub struct Shares {
    /// One for each level but the last, and two within each level.
    shares: [Share; 3 * LEVELS - 1],
    /// No share has a lead, and no level counts as yielding.
    even: bool,
    /// How many runs in a row have ended in a yield at each level, and the levels where every thread's has.
    yields: [u32; LEVELS],
    yielding: Classes,
}

impl Shares {
    pub fn new(slice: Duration) -> Self {
        let share = |index: usize| {
            let level = (index / 3) as u8;
            let within = |kind, weight| {
                let class = Class::new(level, kind);
                let later = Classes::after(class).and(Classes::at(level));
                let least_run = (slice / MOST_RUNS_PER_SLICE).as_nanos() as u64;
                Share { least_run, ..Share::new(Classes::only(class), later, weight, slice) }
            };
            match index % 3 {
                0 => within(Kind::InCredit, CREDIT_WEIGHT),
                1 => within(Kind::Even, EVEN_WEIGHT),
                _ => Share::new(
                    Classes::at(level),
                    Classes::ALL.without(Classes::above(level + 1)),
                    PRIORITY_WEIGHT,
                    slice,
                ),
            }
        };
        Self { shares: std::array::from_fn(share), even: true, yields: [0; LEVELS], yielding: Classes::NONE }
    }

    /// Records `run`. The classes in `waiting` have threads, and `peers` of those have the level of the run.
    #[inline(always)]
    pub fn record(&mut self, run: Run, waiting: Classes, peers: u32) {
        if !self.even || waiting.meets(Classes::after(run.class)) {
            self.record_slow(run, waiting, peers);
        }
    }

    #[inline(never)]
    fn record_slow(&mut self, run: Run, waiting: Classes, peers: u32) {
        self.shares.iter_mut().for_each(|share| share.record(run, waiting));
        let (level, yields) = (run.class.level(), &mut self.yields);
        if run.yielded && waiting.without(Classes::above(level + 1)) != Classes::NONE {
            yields[usize::from(level)] += 1;
            if yields[usize::from(level)] > peers {
                self.yielding = self.yielding.or(Classes::at(level));
            }
        } else {
            (*yields, self.yielding) = ([0; LEVELS], Classes::NONE);
        }
        self.even = self.yields == [0; LEVELS] && self.shares.iter().all(|share| share.lead == 0);
    }

    /// A thread that has not yielded has joined the queue at `level`.
    #[inline(always)]
    pub fn admit(&mut self, level: u8) {
        if !self.even {
            self.yields[usize::from(level)] = 0;
            self.yielding = self.yielding.without(Classes::at(level));
        }
    }

    /// The class that goes next, of those in `waiting`.
    #[inline(always)]
    pub fn choose(&self, waiting: Classes) -> Option<Class> {
        if self.even { waiting.first() } else { self.choose_slow(waiting) }
    }

    #[inline(never)]
    fn choose_slow(&self, waiting: Classes) -> Option<Class> {
        let steps_aside = |share: &&Share| share.lead >= share.limit && share.later.meets(waiting);
        let aside = self.shares.iter().filter(steps_aside).fold(Classes::NONE, |set, share| set.or(share.earlier));
        // The last class that waits never steps aside for a share, so this finds one.
        waiting.without(aside).without(self.yielding).first().or(waiting.without(aside).first())
    }
}
