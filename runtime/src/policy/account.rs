//! A thread's account of CPU time.
//!
//! Running spends the balance. Sleeping earns the share that the thread would have had if it had been runnable, up to
//! a limit. A thread that owes a quantum or more is *in debt*, and pays by sitting out one round for each quantum.
//! This is deficit round robin, with a fast lane for those in credit.
//!
//! Rejected: virtual run time, as in Linux. It needs a sorted tree, whose cache misses cost more than a switch, and a
//! clock for each CPU, which has to be converted whenever a thread moves.

use super::class::{Class, Kind};
use super::tuning::{BLOCKING_RUNS, CREDIT_QUANTA, QUANTA_PER_SLICE};
use crate::sys::Instant;
use crate::task::Account;
use std::time::Duration;

/// A run queue keeps this many rounds ahead. Any debt beyond that is forgiven.
pub const ROUNDS: usize = 64;

/// What a thread in debt earns in one round: a power of two of nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Quantum(u32);

impl Quantum {
    pub fn of(slice: Duration) -> Self {
        // The nearest power, and not the one below.
        Self((slice * 3 / 2 / QUANTA_PER_SLICE).as_nanos().ilog2())
    }

    /// How many times `nanos` holds a quantum divided by `parts`.
    pub fn parts_in(self, nanos: u64, parts: u64) -> u32 {
        (nanos.saturating_mul(parts) >> self.0).try_into().unwrap_or(u32::MAX)
    }

    #[inline(always)]
    fn times(self, count: i64) -> i64 {
        count << self.0
    }
}

/// What a thread is charged for a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// CPU time, in nanoseconds.
    pub nanos: u64,
    /// How many runs that time stands for.
    pub runs: u32,
    /// Whether it spent most of the run asleep in the kernel, and computed only briefly between sleeps.
    pub blocked: bool,
}

impl Account {
    #[inline(always)]
    pub fn class(&self) -> Class {
        Class(self.class.get())
    }

    /// A new thread starts with all the credit that one can have.
    #[inline(always)]
    pub(super) fn open(&self, now: Instant, quantum: Quantum) {
        self.balance.set(quantum.times(CREDIT_QUANTA));
        self.earned_until.set(now);
        self.blocking_runs.set(0);
    }

    /// Charges a run that ended at `now`.
    pub fn charge(&self, usage: Usage, now: Instant) {
        self.balance.update(|balance| balance.saturating_sub_unsigned(usage.nanos));
        self.blocking_runs.update(|runs| if usage.blocked { BLOCKING_RUNS } else { runs.saturating_sub(1) });
        // Time spent queued earns credit too, except in the rounds that pay a debt.
        let was_in_debt = self.class().kind() == Kind::InDebt;
        self.earned_until.update(|until| if was_in_debt { now } else { Instant(until.0 + usage.nanos) });
    }

    /// Credits a thread that wakes at `now`, to share a CPU with `rivals` others.
    #[inline(always)]
    pub(super) fn wake(&self, now: Instant, rivals: u32, quantum: Quantum) {
        if now > self.earned_until.get() {
            let earned = (now.0 - self.earned_until.replace(now).0) / (u64::from(rivals) + 1);
            let balance = self.balance.get().max(-quantum.times(ROUNDS as i64));
            self.balance.set(balance.saturating_add_unsigned(earned).min(quantum.times(CREDIT_QUANTA)));
        }
    }

    #[inline(always)]
    pub(super) fn kind(&self, quantum: Quantum) -> Kind {
        match self.balance.get() {
            1.. => Kind::InCredit,
            balance if balance > -quantum.times(1) => Kind::Even,
            _ => Kind::InDebt,
        }
    }

    /// Clears any debt, and returns the rounds that the thread must sit out for that.
    #[inline(always)]
    pub(super) fn repay(&self, quantum: Quantum) -> u32 {
        if self.balance.get() > 0 {
            return 0;
        }
        let owed = self.balance.get().saturating_neg().min(quantum.times(ROUNDS as i64));
        let rounds = (owed >> quantum.0) + 1;
        self.balance.set(quantum.times(rounds) - owed);
        rounds as u32
    }

    /// Whether the thread has blocked lately, so that its worker should give up the CPU before it runs the thread.
    #[inline(always)]
    pub fn expects_to_block(&self) -> bool {
        self.blocking_runs.get() != 0
    }
}
