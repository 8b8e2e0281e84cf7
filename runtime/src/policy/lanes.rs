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
//! A thread that yields joins the last kind of lane that has a thread, if that is later than its own.
//! One thread that the running one has just woken may run *next*, ahead of them all, while its data is in the cache.
//!
//! Invariant: no thread joins the round that is being served. So each round ends, and a thread in debt waits for at
//! most `ROUNDS` of them. Every operation takes constant time.

use super::account::{Quantum, ROUNDS};
use super::cause::Cause;
use super::class::{Class, Classes, Kind};
use super::shares::{Run, Shares};
use super::steal::Load;
use super::tuning::{CROWD, WAKE_STREAK};
use crate::sys::Instant;
use crate::task::{Account, LEVELS};
use std::time::Duration;

/// A runnable thread, as the policy sees it.
pub trait Runnable {
    fn level(&self) -> u8;
    fn account(&self) -> Account;
    fn set_account(&self, account: Account);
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

/// The lanes of one priority level.
#[repr(C)]
struct Level<F> {
    waiting: u32,
    /// The round that is being served. `rounds` is a ring, and `occupied_rounds` has a bit for each place in it.
    round: u32,
    occupied_rounds: u64,
    in_credit: F,
    even: F,
    rounds: [F; ROUNDS],
}

impl<F> Level<F> {
    #[inline(always)]
    fn lane(&mut self, kind: Kind, round: u8) -> &mut F {
        match kind {
            Kind::InCredit => &mut self.in_credit,
            Kind::Even => &mut self.even,
            Kind::InDebt => &mut self.rounds[usize::from(round) % ROUNDS],
        }
    }

    /// The first round that has a thread.
    #[inline(always)]
    fn first_round(&self) -> u32 {
        (self.round + self.occupied_rounds.rotate_right(self.round).trailing_zeros()) % ROUNDS as u32
    }
}

#[repr(C)]
pub struct Lanes<F: Fifo> {
    next: Option<F::Thread>,
    /// The class that the next thread would join, and the classes that have threads in their lanes.
    next_class: Classes,
    occupied: Classes,
    waiting: u32,
    /// How many threads in a row have run next, weighted as `WAKE_STREAK` says.
    streak: u64,
    quantum: Quantum,
    /// The state of a cheap generator of random numbers.
    dither: u32,
    shares: Shares,
    levels: [Level<F>; LEVELS],
}

impl<F: Fifo> Lanes<F> {
    pub fn new(slice: Duration) -> Self {
        let level = |_| Level {
            waiting: 0,
            round: 0,
            occupied_rounds: 0,
            in_credit: F::EMPTY,
            even: F::EMPTY,
            rounds: [F::EMPTY; ROUNDS],
        };
        Self {
            next: None,
            next_class: Classes::NONE,
            occupied: Classes::NONE,
            waiting: 0,
            streak: 0,
            quantum: Quantum::of(slice),
            dither: 0,
            shares: Shares::new(slice),
            levels: std::array::from_fn(level),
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
        Load { occupied: self.occupied(), waiting: self.levels.each_ref().map(|level| level.waiting) }
    }

    /// Queues a thread that has become runnable at `now`.
    #[inline(always)]
    pub fn push(&mut self, thread: F::Thread, cause: Cause, now: Instant) {
        let (mut account, level) = (thread.account(), thread.level());
        match cause {
            Cause::Spawned => account = Account::open(self.quantum),
            Cause::Yielded | Cause::Preempted | Cause::Moved => {}
            _ => account.wake(now, self.waiting, self.quantum),
        }
        let own_kind = account.kind(self.quantum);
        let kind = match cause {
            Cause::Moved => account.class().kind(),
            Cause::Yielded => {
                self.occupied.and(Classes::at(level)).last().map_or(own_kind, |last| last.kind().max(own_kind))
            }
            Cause::Preempted if self.waiting <= CROWD => Kind::InDebt,
            _ => own_kind,
        };
        account.class = Class::new(level, kind).0;
        if cause != Cause::Yielded {
            self.shares.admit(level);
        }
        match cause {
            Cause::Woken | Cause::HandedOver => {
                self.demote_next();
                self.streak *= u64::from(cause == Cause::Woken);
                thread.set_account(account);
                (self.next, self.next_class) = (Some(thread), Classes::only(account.class()));
            }
            Cause::Preempted if kind == Kind::InCredit => {
                thread.set_account(account);
                self.count_in(account).push_front(thread);
            }
            _ => self.append(thread, account),
        }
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
            let account = thread.account();
            self.append(thread, account);
        }
    }

    #[inline(always)]
    fn append(&mut self, thread: F::Thread, mut account: Account) {
        if account.class().kind() == Kind::InDebt {
            let mut ahead = account.repay(self.quantum);
            if ahead > 1 {
                // Threads that compute all owe alike. Spreading them over the rounds keeps each round short.
                self.dither = self.dither.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
                ahead = ahead.div_ceil(2) + (self.dither >> 16) % ahead;
            }
            let serving = self.levels[usize::from(account.class().level())].round;
            account.round = ((serving + ahead.clamp(1, ROUNDS as u32 - 1)) % ROUNDS as u32) as u8;
        }
        thread.set_account(account);
        self.count_in(account).push_back(thread);
    }

    /// Counts a thread in, and returns the lane that the caller is to put it in.
    #[inline(always)]
    fn count_in(&mut self, account: Account) -> &mut F {
        let (class, round) = (account.class(), account.round);
        let level = &mut self.levels[usize::from(class.level())];
        level.occupied_rounds |= u64::from(class.kind() == Kind::InDebt) << (round % ROUNDS as u8);
        level.waiting += 1;
        self.waiting += 1;
        self.occupied = self.occupied.or(Classes::only(class));
        level.lane(class.kind(), round)
    }

    /// Counts out a thread that has just been taken from its lane.
    #[inline(always)]
    fn count_out(&mut self, class: Class, round: u8) {
        let level = &mut self.levels[usize::from(class.level())];
        level.waiting -= 1;
        self.waiting -= 1;
        if level.lane(class.kind(), round).is_empty() {
            let in_debt = class.kind() == Kind::InDebt;
            level.occupied_rounds &= !(u64::from(in_debt) << (round % ROUNDS as u8));
            if !in_debt || level.occupied_rounds == 0 {
                self.occupied = self.occupied.without(Classes::only(class));
            }
        }
    }

    #[inline(always)]
    fn pop(&mut self, class: Class) -> Option<F::Thread> {
        let level = &mut self.levels[usize::from(class.level())];
        if class.kind() == Kind::InDebt {
            level.round = level.first_round();
        }
        let round = level.round as u8;
        let thread = level.lane(class.kind(), round).pop_front()?;
        self.count_out(class, round);
        Some(thread)
    }

    /// Takes the thread that is to run after `last`, and says whether it came from a lane.
    #[inline(always)]
    pub fn pick(&mut self, last: Run) -> Option<(F::Thread, bool)> {
        self.shares.record(last, self.occupied(), self.levels[usize::from(last.class.level())].waiting);
        if let Some(class) = self.next_class.first() {
            if self.streak != 0 {
                self.streak = self.streak.saturating_add(self.quantum.fractions_in(last.nanos));
            }
            let rivals = Classes::above(class.level() + u8::from(self.streak >= WAKE_STREAK));
            if !self.occupied.meets(rivals) {
                self.streak = self.streak.saturating_add(1);
                return self.take_next().map(|thread| (thread, false));
            }
            self.demote_next();
        }
        self.streak = 0;
        self.pop(self.shares.choose(self.occupied)?).map(|thread| (thread, true))
    }

    /// Takes the first thread in the lanes of `classes`, out of turn.
    pub fn take_first(&mut self, classes: Classes) -> Option<F::Thread> {
        self.pop(self.occupied.and(classes).first()?)
    }

    /// Takes the next thread, if it is in one of `classes`.
    pub fn take_next_of(&mut self, classes: Classes) -> Option<F::Thread> {
        self.next_class.meets(classes).then(|| self.take_next()).flatten()
    }

    /// Takes out the queued thread that has `account`. Unless `is_next` knows it, `unlink` is given its lane.
    #[inline]
    pub fn remove(
        &mut self,
        account: Account,
        is_next: impl FnOnce(&F::Thread) -> bool,
        unlink: impl FnOnce(&mut F) -> F::Thread,
    ) -> Option<F::Thread> {
        if self.next.as_ref().is_some_and(is_next) {
            return self.take_next();
        }
        let (class, round) = (account.class(), account.round);
        let thread = unlink(self.levels[usize::from(class.level())].lane(class.kind(), round));
        self.count_out(class, round);
        Some(thread)
    }
}
