//! The order of a run queue: which of a CPU's runnable threads goes next.
//!
//! Each priority level has these first-in first-out *lanes*, and `shares` chooses among them.
//!
//! | Lane               | Holds                                                                          |
//! |--------------------|--------------------------------------------------------------------------------|
//! | in credit          | threads that have used no more than their share                                |
//! | even               | threads that are new, or that owe less than a quantum                          |
//! | one for each round | threads in debt, as many rounds ahead as they owe quanta                       |
//!
//! A thread that yields goes behind the others of its level: it joins the last kind of lane that has a thread.
//!
//! A thread that has started does not wait behind a *throng* of new ones, which may all need a lock that it holds. If it
//! would join the even lane while that is very long, it joins the next round instead.
//!
//! One thread that the running one has just woken may run *next*, ahead of them all, while its data is in the cache.
//!
//! Invariant: no thread joins the round that is being served. So each round ends, and a thread in debt waits for at
//! most `ROUNDS` of them. Every operation takes constant time.

use super::account::{Quantum, ROUNDS, Usage};
use super::cause::Cause;
use super::class::{Class, Classes, Kind};
use super::shares::{Arrears, Shares};
use super::steal::Load;
use super::tuning::{CROWD, STREAK_STEPS_PER_QUANTUM, THRONG, WAKE_STREAK};
use crate::sys::Instant;
use crate::task::{Account, LEVELS};
use std::time::Duration;

/// A runnable thread, as the policy sees it.
pub trait Runnable {
    fn level(&self) -> u8;
    fn account(&self) -> &Account;
}

/// A lane's list of threads. Each call takes constant time.
pub trait Fifo {
    type Thread: Runnable;

    const EMPTY: Self;

    fn push_back(&mut self, thread: Self::Thread);
    fn push_front(&mut self, thread: Self::Thread);
    fn pop_front(&mut self) -> Option<Self::Thread>;
    fn is_empty(&self) -> bool;
}

/// The rounds of one priority level, which form a ring.
#[derive(Clone, Copy, Default)]
struct Rounds {
    /// A bit for each round that has a thread.
    occupied: u64,
    serving: u32,
}

#[repr(C)]
pub struct Lanes<F: Fifo> {
    next: Option<F::Thread>,
    /// The class that the next thread would join, and the classes that have threads in their lanes.
    next_class: Classes,
    occupied: Classes,
    waiting: u32,
    waiting_at: [u32; LEVELS],
    /// How many of those are in the even lanes.
    even_at: [u32; LEVELS],
    /// How many threads in a row have run next.
    streak: u32,
    /// The last charge was for a batch of runs, which together took less than a quantum, and no thread is newer.
    runs_are_short: bool,
    quantum: Quantum,
    /// The state of a cheap generator of random numbers.
    dither: u32,
    rounds: [Rounds; LEVELS],
    shares: Shares,
    /// A class that has one lane finds it at its own number. The rounds of each level follow, from `lane_of`.
    lanes: [F; (1 + LEVELS) * ROUNDS],
}

#[inline(always)]
fn lane_of(level: u8, round: u32) -> u8 {
    (1 + level) * ROUNDS as u8 + (round % ROUNDS as u32) as u8
}

impl<F: Fifo> Lanes<F> {
    pub fn new(slice: Duration) -> Self {
        Self {
            next: None,
            next_class: Classes::NONE,
            occupied: Classes::NONE,
            waiting: 0,
            waiting_at: [0; LEVELS],
            even_at: [0; LEVELS],
            streak: 0,
            runs_are_short: true,
            quantum: Quantum::of(slice),
            dither: 0,
            rounds: [Rounds::default(); LEVELS],
            shares: Shares::new(slice),
            lanes: [F::EMPTY; _],
        }
    }

    /// The classes that have threads, counting the next thread's.
    #[inline(always)]
    pub fn occupied(&self) -> Classes {
        self.occupied.or(self.next_class)
    }

    #[inline(always)]
    pub fn has_next(&self) -> bool {
        self.next.is_some()
    }

    /// How many threads are in the lanes.
    #[inline(always)]
    pub fn waiting(&self) -> u32 {
        self.waiting
    }

    pub fn load(&self) -> Load {
        Load { occupied: self.occupied(), waiting: self.waiting_at }
    }

    /// Queues a thread that has become runnable at `now`.
    #[inline(always)]
    pub fn push(&mut self, thread: F::Thread, cause: Cause, now: Instant) {
        let (account, level) = (thread.account(), thread.level());
        let kind = match cause {
            Cause::Spawned => {
                account.open(now, self.quantum);
                self.runs_are_short = false;
                Kind::Even
            }
            Cause::Moved => account.class().kind(),
            Cause::Yielded => account.kind(self.quantum).max(self.last_kind(level)),
            Cause::Preempted if self.waiting <= CROWD => Kind::InDebt,
            Cause::Preempted | Cause::Outranked => account.kind(self.quantum),
            _ => {
                account.wake(now, self.waiting, self.quantum);
                // A thread that is only to try again would probably fail if it passed those that are ready to go on.
                // Waiting for a few threads that run briefly costs it next to nothing.
                let may_as_well_wait = cause == Cause::Notified && self.runs_are_short && self.waiting <= CROWD;
                account.kind(self.quantum).max(if may_as_well_wait { self.last_kind(level) } else { Kind::InCredit })
            }
        };
        let bypasses = kind == Kind::Even && !matches!(cause, Cause::Spawned | Cause::Moved) && self.has_throng(level);
        let class = Class::new(level, if bypasses { Kind::InDebt } else { kind });
        account.class.set(class.0);
        match cause {
            Cause::Woken | Cause::HandedOver => {
                self.demote_next();
                self.streak *= u32::from(cause == Cause::Woken);
                (self.next, self.next_class) = (Some(thread), Classes::only(class));
            }
            Cause::Preempted | Cause::Outranked if kind == Kind::InCredit => {
                self.count_in(account, class).push_front(thread)
            }
            _ => self.count_in(account, class).push_back(thread),
        }
    }

    /// Whether the even lane of `level` is very long, and longer than all its other lanes together.
    #[inline(always)]
    fn has_throng(&self, level: u8) -> bool {
        let even = self.even_at[usize::from(level)];
        even > THRONG && even > self.waiting_at[usize::from(level)] / 2
    }

    /// The last kind of lane at `level` that has a thread.
    #[inline(always)]
    fn last_kind(&self, level: u8) -> Kind {
        self.occupied.and(Classes::at(level)).last().map_or(Kind::InCredit, Class::kind)
    }

    #[inline(always)]
    fn take_next(&mut self) -> Option<F::Thread> {
        self.next_class = Classes::NONE;
        self.next.take()
    }

    /// Sends the next thread to its lane. Call it at each tick, or a chain of hand-overs could keep the CPU for ever.
    #[inline(always)]
    pub fn demote_next(&mut self) {
        if self.next.is_some() {
            self.demote_next_slow();
        }
    }

    #[inline(never)]
    fn demote_next_slow(&mut self) {
        if let Some(thread) = self.take_next() {
            self.count_in(thread.account(), thread.account().class()).push_back(thread);
        }
    }

    /// Counts a thread in, and returns the lane that the caller is to put it in.
    #[inline(always)]
    fn count_in(&mut self, account: &Account, class: Class) -> &mut F {
        let lane = if class.kind() == Kind::InDebt { self.join_round(account, class.level()) } else { class.0 };
        account.lane.set(lane);
        self.waiting += 1;
        self.waiting_at[usize::from(class.level())] += 1;
        self.even_at[usize::from(class.level())] += u32::from(class.kind() == Kind::Even);
        self.occupied = self.occupied.or(Classes::only(class));
        &mut self.lanes[usize::from(lane)]
    }

    /// The lane of the round for which a thread in debt has to wait.
    #[inline]
    fn join_round(&mut self, account: &Account, level: u8) -> u8 {
        let mut ahead = account.repay(self.quantum);
        if ahead > 1 {
            // Threads that compute all owe alike. Spreading them over the rounds keeps each round short.
            self.dither = self.dither.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            ahead = (ahead.div_ceil(2) + (self.dither >> 16) % ahead).min(ROUNDS as u32 - 1);
        }
        let rounds = &mut self.rounds[usize::from(level)];
        let round = rounds.serving + ahead.max(1);
        rounds.occupied |= 1u64.rotate_left(round);
        lane_of(level, round)
    }

    /// Counts out a thread that has just been taken from its lane.
    #[inline(always)]
    fn count_out(&mut self, class: Class, lane: u8) {
        self.waiting -= 1;
        self.waiting_at[usize::from(class.level())] -= 1;
        self.even_at[usize::from(class.level())] -= u32::from(class.kind() == Kind::Even);
        if self.lanes[usize::from(lane)].is_empty() {
            let rounds = &mut self.rounds[usize::from(class.level())].occupied;
            if class.kind() == Kind::InDebt {
                *rounds &= !1u64.rotate_left(lane.into());
            }
            if class.kind() != Kind::InDebt || *rounds == 0 {
                self.occupied = self.occupied.without(Classes::only(class));
            }
            if self.waiting == 0 {
                self.shares.settle();
            }
        }
    }

    #[inline(always)]
    fn pop(&mut self, class: Class) -> Option<F::Thread> {
        let mut lane = class.0;
        if class.kind() == Kind::InDebt {
            let Rounds { occupied, serving } = &mut self.rounds[usize::from(class.level())];
            *serving = (*serving + occupied.rotate_right(*serving).trailing_zeros()) % ROUNDS as u32;
            lane = lane_of(class.level(), *serving);
        }
        let thread = self.lanes[usize::from(lane)].pop_front()?;
        self.count_out(class, lane);
        Some(thread)
    }

    /// Charges a thread's class for a run. If the thread `stays_runnable`, it has yet to be pushed again.
    pub fn charge(&mut self, class: Class, usage: Usage, stays_runnable: bool) {
        let waiting = self.occupied().or(if stays_runnable { Classes::only(class) } else { Classes::NONE });
        self.shares.charge(class, usage, waiting);
        self.runs_are_short = usage.runs > 1 && self.quantum.parts_in(usage.nanos, 1) == 0;
        // A thread that computes for long gains little from the cache, so it uses the streak up sooner.
        if usage.runs == 1 && self.streak != 0 {
            self.streak = self.streak.saturating_add(self.quantum.parts_in(usage.nanos, STREAK_STEPS_PER_QUANTUM));
        }
    }

    /// Takes the thread that is to run now, and says whether it came from a lane.
    ///
    /// If the last thread has just yielded, and is yet to be pushed, `yielder` is its level.
    #[inline(always)]
    pub fn pick(&mut self, yielder: Option<u8>) -> Option<(F::Thread, bool)> {
        match yielder.filter(|&level| self.occupied.meets(Classes::below(level))) {
            Some(level) => self.shares.note_yield(level, self.waiting_at[usize::from(level)]),
            None => self.shares.forget_yields(),
        }
        if let Some(class) = self.next_class.first() {
            let rivals = Classes::above(class.level() + u8::from(self.streak >= WAKE_STREAK));
            if !self.occupied.meets(rivals) {
                self.streak = self.streak.saturating_add(1);
                return self.take_next().map(|thread| (thread, false));
            }
            self.demote_next_slow();
        }
        self.streak = 0;
        self.pop(self.shares.choose(self.occupied)?).map(|thread| (thread, true))
    }

    /// Takes the first thread in the lanes of `classes`, out of turn.
    pub fn take_first(&mut self, classes: Classes) -> Option<F::Thread> {
        self.pop(self.occupied.and(classes).first()?)
    }

    /// What the threads of `classes` are owed. A thief asks before it takes them.
    pub fn arrears(&self, classes: Classes) -> Arrears {
        self.shares.arrears(classes)
    }

    /// Call it after pushing stolen threads, with what they were owed and the classes `left` in their old queue.
    pub fn take_on(&mut self, arrears: Arrears, left: Classes) {
        if self.waiting != 0 {
            self.shares.take_on(arrears, left);
        }
    }

    /// Takes the next thread, if it is in one of `classes`.
    pub fn take_next_of(&mut self, classes: Classes) -> Option<F::Thread> {
        self.next_class.meets(classes).then(|| self.take_next()).flatten()
    }

    /// Takes out the queued thread that has `account`. Unless it is the next thread, `unlink` is given its lane.
    #[inline]
    pub fn remove(&mut self, account: &Account, unlink: impl FnOnce(&mut F) -> F::Thread) -> Option<F::Thread> {
        if self.next.as_ref().is_some_and(|next| std::ptr::eq(next.account(), account)) {
            return self.take_next();
        }
        let thread = unlink(&mut self.lanes[usize::from(account.lane.get())]);
        self.count_out(account.class(), account.lane.get());
        Some(thread)
    }
}
