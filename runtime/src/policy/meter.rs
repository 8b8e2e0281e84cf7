//! Measuring the CPU time of each run, for about a nanosecond a switch.
//!
//! A worker reads the clock after every run. If that says the run was long, it asks the kernel how much of the time was
//! really spent on a core. A worker whose runs have all been short for a while reads the clock only once a batch, and
//! charges each run the last batch's average. One long batch puts it back to timing every run.
//!
//! Rejected: charging whichever thread a tick finds. A thread that runs for 1% of the time is sometimes charged a whole
//! slice, and one that lives in libc or always stops before the tick is never charged.

use super::account::Usage;
use super::tuning::{LONG_RUN, RUNS_PER_BATCH, SHORT_RUNS_BEFORE_BATCHING};
use crate::sys::Instant;
use std::time::Duration;

/// What the kernel can say of the worker that asks. Each question costs a system call.
pub trait OwnKernelThread {
    fn cpu_time(&self) -> Duration;
    /// How often it has gone to sleep.
    fn sleeps(&self) -> u64;
}

#[derive(Default)]
pub struct Meter {
    read_at: Instant,
    /// The runs that are charged `average` between two readings, and how many of them are still to come.
    untimed: u32,
    untimed_left: u32,
    average: u32,
    short_runs: u32,
    /// The worker's CPU time at `read_at`, as the kernel last gave it plus the short runs since.
    cpu_time: Duration,
    /// Its count of sleeps, unless it may have slept for reasons of its own since it asked.
    sleeps: Option<u64>,
}

impl Meter {
    /// The time of the last reading.
    #[inline(always)]
    pub fn read_at(&self) -> Instant {
        self.read_at
    }

    /// Starts afresh for a worker that has been a spare.
    pub fn start(&mut self, now: Instant, kernel: &impl OwnKernelThread) {
        *self = Self { read_at: now, cpu_time: kernel.cpu_time(), sleeps: Some(kernel.sleeps()), ..Self::default() };
    }

    /// Skips the time for which the worker has been idle.
    pub fn resume(&mut self, now: Instant) {
        (self.read_at, self.untimed_left, self.sleeps) = (now, self.untimed, None);
    }

    /// The usage of a run that need not be timed.
    #[inline(always)]
    pub fn estimate(&mut self) -> Option<Usage> {
        self.untimed_left = self.untimed_left.checked_sub(1)?;
        Some(Usage { nanos: self.average, blocked: false })
    }

    /// The usage of the run that has ended at `now`.
    pub fn measure(&mut self, now: Instant, preempted: bool, kernel: &impl OwnKernelThread) -> Usage {
        let (elapsed, untimed) = (now.since(self.read_at), self.untimed - self.untimed_left);
        let (on_core, blocked) = if elapsed < LONG_RUN {
            self.short_runs = self.short_runs.saturating_add(untimed + 1);
            self.cpu_time += elapsed;
            (elapsed, false)
        } else {
            self.short_runs = 0;
            self.ask_kernel(elapsed, kernel)
        };
        let total = u32::try_from(on_core.as_nanos()).unwrap_or(u32::MAX);
        // Nobody knows which run made a batch long, unless the last one was still going at the tick.
        let nanos = if preempted { total.saturating_sub(untimed * self.average) } else { total / (untimed + 1) };
        self.untimed = if self.short_runs >= SHORT_RUNS_BEFORE_BATCHING { RUNS_PER_BATCH - 1 } else { 0 };
        (self.read_at, self.untimed_left, self.average) = (now, self.untimed, nanos);
        Usage { nanos, blocked: blocked && untimed == 0 }
    }

    /// How much of `elapsed` the worker spent on a core, and whether it slept for most of it.
    fn ask_kernel(&mut self, elapsed: Duration, kernel: &impl OwnKernelThread) -> (Duration, bool) {
        let before = std::mem::replace(&mut self.cpu_time, kernel.cpu_time());
        let on_core = self.cpu_time.saturating_sub(before).min(elapsed);
        // A worker is also off its core while the kernel runs somebody else, which is not the thread's doing.
        let slept =
            on_core < elapsed / 2 && self.sleeps.replace(kernel.sleeps()).is_some_and(|was| Some(was) != self.sleeps);
        (on_core, slept)
    }
}
