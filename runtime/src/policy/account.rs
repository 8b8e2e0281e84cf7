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

    /// How many 256ths of a quantum fit in `nanos`.
    #[inline(always)]
    pub fn fractions_in(self, nanos: u64) -> u64 {
        nanos << 8 >> self.0
    }

    #[inline(always)]
    fn times(self, count: i64) -> i64 {
        count << self.0
    }
}

/// What one run of a thread took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// CPU time, in nanoseconds.
    pub nanos: u64,
    /// Whether it spent most of the run asleep in the kernel.
    pub blocked: bool,
}

impl Account {
    #[inline(always)]
    pub fn class(&self) -> Class {
        Class(self.class)
    }

    /// A new thread starts with all the credit that one can have.
    #[inline(always)]
    pub(super) fn open(quantum: Quantum) -> Self {
        Self { balance: quantum.times(CREDIT_QUANTA), ..Self::default() }
    }

    /// Charges a run that ended at `now`.
    #[inline(always)]
    pub fn charge(&mut self, usage: Usage, now: Instant) {
        self.balance = self.balance.saturating_sub_unsigned(usage.nanos);
        self.blocking_runs = if usage.blocked { BLOCKING_RUNS } else { self.blocking_runs.saturating_sub(1) };
        // A wait in a queue earns as a sleep does, unless it was the first, or was the price of a debt.
        let earns = self.has_run && self.class().kind() != Kind::InDebt;
        self.earned_until = if earns { Instant(self.earned_until.0 + usage.nanos) } else { now };
        self.has_run = true;
    }

    /// Credits a thread that wakes at `now`, to share a CPU with `rivals` others.
    #[inline(always)]
    pub(super) fn wake(&mut self, now: Instant, rivals: u32, quantum: Quantum) {
        if now > self.earned_until {
            let earned = (now.0 - self.earned_until.0) / (u64::from(rivals) + 1);
            let balance = self.balance.max(-quantum.times(ROUNDS as i64));
            self.balance = balance.saturating_add_unsigned(earned).min(quantum.times(CREDIT_QUANTA));
            self.earned_until = now;
        }
    }

    #[inline(always)]
    pub(super) fn kind(&self, quantum: Quantum) -> Kind {
        match self.balance {
            1.. if self.has_run => Kind::InCredit,
            balance if balance > -quantum.times(1) => Kind::Even,
            _ => Kind::InDebt,
        }
    }

    /// Clears any debt, and returns the rounds that the thread must sit out for that.
    #[inline(always)]
    pub(super) fn repay(&mut self, quantum: Quantum) -> u32 {
        if self.balance > 0 {
            return 0;
        }
        let owed = self.balance.saturating_neg().min(quantum.times(ROUNDS as i64));
        let rounds = (owed >> quantum.0) + 1;
        self.balance = quantum.times(rounds) - owed;
        rounds as u32
    }

    /// Whether the thread has blocked lately, so that its worker should give up the CPU before it runs the thread.
    #[inline(always)]
    pub fn expects_to_block(&self) -> bool {
        self.blocking_runs != 0
    }
}
