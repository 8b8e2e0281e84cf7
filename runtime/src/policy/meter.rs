//! Measuring the CPU time of each run, for about a nanosecond a switch.
//!
//! While its runs are short, a worker reads the clock only once a batch, and charges each run the last batch's average.
//! One long batch has it time every run for a while. When a run is long, it also asks the kernel how much of that time
//! was really spent on a core.
//!
//! Rejected: charging whichever thread a tick finds. A thread that runs for 1% of the time is sometimes charged a whole
//! slice, and one that lives in libc or always stops before the tick is never charged.

use super::account::Usage;
use super::tuning::{LONG_RUNS_PER_SLICE, RUNS_PER_BATCH, SHORTEST_LONG_RUN, TIMED_RUNS};
use crate::sys::Instant;
use std::time::Duration;

/// What the kernel can say of the worker that asks. Each question costs a system call.
pub trait OwnKernelThread {
    fn cpu_time(&self) -> Duration;
    /// How often it has gone to sleep.
    fn sleeps(&self) -> u64;
}

/// How a run has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Stopped,
    Preempted,
    /// Its worker no longer has the seat.
    Unseated,
}

pub struct Meter {
    long_run: Duration,
    read_at: Instant,
    /// The runs that are charged `average` between two readings, and how many of them are still to come.
    untimed: u32,
    untimed_left: u32,
    average: u64,
    /// How many more runs are timed one by one.
    timed_left: u32,
    /// The worker's CPU time at `read_at`, as the kernel last gave it plus the short runs since.
    cpu_time: Duration,
    /// Its count of sleeps, unless it may have slept for reasons of its own since it asked.
    sleeps: Option<u64>,
}

impl Meter {
    pub fn new(slice: Duration) -> Self {
        Self {
            long_run: (slice / LONG_RUNS_PER_SLICE).max(SHORTEST_LONG_RUN),
            read_at: Instant(0),
            untimed: RUNS_PER_BATCH - 1,
            untimed_left: RUNS_PER_BATCH - 1,
            average: 0,
            timed_left: 0,
            cpu_time: Duration::ZERO,
            sleeps: None,
        }
    }

    /// The time of the last reading.
    #[inline(always)]
    pub fn read_at(&self) -> Instant {
        self.read_at
    }

    /// Skips the time for which the worker has been a spare.
    pub fn start(&mut self, now: Instant, kernel: &impl OwnKernelThread) {
        self.resume(now);
        (self.cpu_time, self.sleeps) = (kernel.cpu_time(), Some(kernel.sleeps()));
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
    pub fn measure(&mut self, now: Instant, ending: Ending, kernel: &impl OwnKernelThread) -> Usage {
        let (elapsed, untimed) = (now.since(self.read_at), u64::from(self.untimed - self.untimed_left));
        let (on_core, blocked) = if elapsed < self.long_run {
            self.cpu_time += elapsed;
            (elapsed, false)
        } else {
            self.ask_kernel(elapsed, ending, kernel)
        };
        self.timed_left =
            if blocked || on_core > 2 * self.long_run { TIMED_RUNS } else { self.timed_left.saturating_sub(1) };
        let total = on_core.as_nanos() as u64;
        // Nobody knows which run made a batch long, unless the last one had to be stopped or left behind.
        let lingered = ending != Ending::Stopped;
        let nanos = if lingered { total.saturating_sub(untimed * self.average) } else { total / (untimed + 1) };
        self.untimed = if self.timed_left == 0 { RUNS_PER_BATCH - 1 } else { 0 };
        (self.read_at, self.untimed_left, self.average) = (now, self.untimed, total / (untimed + 1));
        Usage { nanos, blocked: blocked && (lingered || untimed == 0) }
    }

    /// How much of `elapsed` the worker spent on a core, and whether it slept for most of it.
    fn ask_kernel(&mut self, elapsed: Duration, ending: Ending, kernel: &impl OwnKernelThread) -> (Duration, bool) {
        let before = std::mem::replace(&mut self.cpu_time, kernel.cpu_time());
        let on_core = self.cpu_time.saturating_sub(before).min(elapsed);
        if on_core >= elapsed / 2 {
            return (on_core, false);
        }
        // A worker is also off its core while the kernel runs somebody else, which is not the thread's doing.
        let before = self.sleeps.replace(kernel.sleeps());
        (on_core, if before.is_some() { before != self.sleeps } else { ending == Ending::Unseated })
    }
}
