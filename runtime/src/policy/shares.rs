//! Which class of a run queue goes next.
//!
//! The first class that has a thread goes next, unless it is *stepping aside*. A priority level or a class steps aside
//! once it has run for its weight in slices while later ones waited, until they have had their part. A level also
//! steps aside once all of its threads have yielded, since whoever they are waiting for must then be lower.
//!
//! When a busy CPU steals the last threads that a share owes time to, the debt goes with them. Otherwise a low thread
//! that kept moving would never get its part. While any of them stays, so does the debt, or it would be paid twice.

use super::account::Usage;
use super::class::{Class, Classes, Kind};
use super::tuning::{CREDIT_WEIGHT, EVEN_WEIGHT, MOST_RUNS_PER_SLICE, PRIORITY_WEIGHT};
use crate::task::LEVELS;
use std::time::Duration;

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

    fn charge(&mut self, class: Class, usage: Usage, waiting: Classes) {
        let (ran, nanos) = (Classes::only(class), usage.nanos.max(self.least_run * u64::from(usage.runs)) as i64);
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

/// One share for each level but the last, and two within each level.
const SHARES: usize = 3 * LEVELS - 1;

/// What some waiting threads are owed: the lead of each share in which they are behind.
#[derive(Clone, Copy)]
pub struct Arrears([Option<i64>; SHARES]);

#[repr(C)]
pub struct Shares {
    /// The classes that would step aside if a later one were waiting.
    ahead: Classes,
    /// The queue has been empty since the last charge, so nobody is owed anything.
    settled: bool,
    /// The levels at which every thread has yielded, and those at which any has, since the last run that did not.
    all_yielded: Classes,
    any_yielded: Classes,
    yields: [u32; LEVELS],
    shares: [Share; SHARES],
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
                _ => Share::new(Classes::at(level), Classes::below(level), PRIORITY_WEIGHT, slice),
            }
        };
        let none = Classes::NONE;
        Self {
            ahead: none,
            settled: true,
            all_yielded: none,
            any_yielded: none,
            yields: [0; LEVELS],
            shares: std::array::from_fn(share),
        }
    }

    /// Charges a thread of `class` for a run. The classes in `waiting` have runnable threads.
    pub fn charge(&mut self, class: Class, usage: Usage, waiting: Classes) {
        self.clear_if_settled();
        self.shares.iter_mut().for_each(|share| share.charge(class, usage, waiting));
        self.ahead = self.stepping_aside(Classes::ALL);
    }

    /// What the threads of `classes` are owed here.
    pub fn arrears(&self, classes: Classes) -> Arrears {
        let owes = |share: &Share| !self.settled && share.lead > 0 && share.later.meets(classes);
        Arrears(self.shares.each_ref().map(|share| owes(share).then_some(share.lead)))
    }

    /// Takes on what another queue owed the threads that have just come from it. The classes `left` still wait there.
    pub fn take_on(&mut self, Arrears(leads): Arrears, left: Classes) {
        self.clear_if_settled();
        for (share, lead) in self.shares.iter_mut().zip(leads).filter(|(share, _)| !share.later.meets(left)) {
            share.lead = share.lead.max(lead.unwrap_or(share.lead));
        }
        self.ahead = self.stepping_aside(Classes::ALL);
    }

    fn clear_if_settled(&mut self) {
        if std::mem::take(&mut self.settled) {
            self.shares.iter_mut().for_each(|share| share.lead = 0);
        }
    }

    /// The queue has run empty.
    #[inline(always)]
    pub fn settle(&mut self) {
        (self.settled, self.ahead) = (true, Classes::NONE);
    }

    fn stepping_aside(&self, waiting: Classes) -> Classes {
        let steps_aside = |share: &&Share| share.lead >= share.limit && share.later.meets(waiting);
        self.shares.iter().filter(steps_aside).fold(Classes::NONE, |set, share| set.or(share.earlier))
    }

    /// Notes that a thread of `level` has yielded, while `peers` more and some lower thread wait.
    #[inline(never)]
    pub fn note_yield(&mut self, level: u8, peers: u32) {
        let (classes, yields) = (Classes::at(level), &mut self.yields[usize::from(level)]);
        *yields = if self.any_yielded.meets(classes) { yields.saturating_add(1) } else { 1 };
        self.any_yielded = self.any_yielded.or(classes);
        if *yields > peers {
            self.all_yielded = self.all_yielded.or(classes);
        }
    }

    /// Notes a run that has ended in any other way.
    #[inline(always)]
    pub fn forget_yields(&mut self) {
        (self.all_yielded, self.any_yielded) = (Classes::NONE, Classes::NONE);
    }

    /// The class that goes next, of those in `waiting`.
    #[inline(always)]
    pub fn choose(&self, waiting: Classes) -> Option<Class> {
        if waiting.meets(self.ahead.or(self.all_yielded)) { self.choose_slow(waiting) } else { waiting.first() }
    }

    #[inline(never)]
    fn choose_slow(&self, waiting: Classes) -> Option<Class> {
        // The last class that waits never steps aside for a share, so there is a candidate.
        let candidates = waiting.without(self.stepping_aside(waiting));
        candidates.without(self.all_yielded).first().or(candidates.first())
    }
}
