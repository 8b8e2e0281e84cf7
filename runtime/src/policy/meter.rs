//! Measuring the CPU time of each run, for about a nanosecond a switch.
//!
//! While its runs are short, a worker reads the clock only once a batch, and charges the whole batch to the thread that
//! ran last. A batch is less than a quantum, so that is fair on average and never far wrong. One long batch has the
//! worker time every run for a while, and ask the kernel how much of each long one was really spent on a core.
//!
//! Rejected: charging whichever thread a tick finds. A thread that runs for 1% of the time is sometimes charged a whole
//! slice, and one that lives in libc or always stops before the tick is never charged.

use super::account::Usage;
use super::tuning::{BLOCKED_LIMIT, LONG_RUNS_PER_SLICE, RUNS_PER_BATCH, SHORTEST_LONG_RUN, TIMED_RUNS};
use crate::sys::Instant;
use std::{cell::Cell, time::Duration};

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
    /// How many more runs of this batch go untimed.
    untimed_left: Cell<u32>,
    read_at: Cell<Instant>,
    /// How many more runs are timed one by one. Batches begin when it is zero.
    timed_left: Cell<u32>,
    long_run: Duration,
    /// The worker's CPU time at `read_at`, as the kernel last gave it plus the short runs since.
    cpu_time: Cell<Duration>,
    /// The nanoseconds for which it has been idle since it last asked for that.
    idled: Cell<u64>,
    /// Its count of sleeps, unless it may have slept for reasons of its own since it asked.
    sleeps: Cell<Option<u64>>,
}

impl Meter {
    pub fn new(slice: Duration) -> Self {
        Self {
            untimed_left: Cell::new(RUNS_PER_BATCH - 1),
            read_at: Cell::default(),
            timed_left: Cell::new(0),
            long_run: (slice / LONG_RUNS_PER_SLICE).max(SHORTEST_LONG_RUN),
            cpu_time: Cell::default(),
            idled: Cell::default(),
            sleeps: Cell::new(None),
        }
    }

    /// The time of the last reading.
    #[inline(always)]
    pub fn read_at(&self) -> Instant {
        self.read_at.get()
    }

    /// Skips the time for which the worker has been a spare.
    pub fn start(&self, now: Instant, kernel: &impl OwnKernelThread) {
        self.read_at.set(now);
        self.cpu_time.set(kernel.cpu_time());
        self.sleeps.set(Some(kernel.sleeps()));
    }

    /// Skips the time for which the worker has been idle.
    pub fn resume(&self, now: Instant, kernel: &impl OwnKernelThread) {
        // Some of that time was spent searching, on a core. It must not add up to a long run that a thread is charged.
        self.idled.update(|idled| idled + now.0.saturating_sub(self.read_at.replace(now).0));
        if u128::from(self.idled.get()) > self.long_run.as_nanos() {
            self.idled.take();
            self.cpu_time.set(kernel.cpu_time());
        }
        self.sleeps.set(None);
    }

    /// Whether the run that has just ended may go untimed. If not, the caller is to `measure` it.
    #[inline(always)]
    pub fn skip(&self) -> bool {
        self.untimed_left.get().checked_sub(1).inspect(|&left| self.untimed_left.set(left)).is_some()
    }

    /// The usage of the run that has ended at `now`.
    pub fn measure(&self, now: Instant, ending: Ending, kernel: &impl OwnKernelThread) -> Usage {
        let runs = if self.timed_left.get() == 0 { RUNS_PER_BATCH - self.untimed_left.get() } else { 1 };
        let elapsed = now.since(self.read_at.replace(now));
        let (on_core, blocked) = if elapsed < self.long_run {
            self.cpu_time.update(|time| time + elapsed);
            (elapsed, false)
        } else {
            self.ask_kernel(elapsed, ending, kernel)
        };
        let is_long = on_core > 2 * self.long_run;
        self.timed_left.update(|left| if blocked || is_long { TIMED_RUNS } else { left.saturating_sub(1) });
        self.untimed_left.set(if self.timed_left.get() == 0 { RUNS_PER_BATCH - 1 } else { 0 });
        // Nobody knows which run made a batch long, unless the last one had to be stopped or left behind.
        let is_known = runs == 1 || ending != Ending::Stopped;
        let charged = if is_long && !is_known { on_core / runs } else { on_core };
        Usage { nanos: charged.as_nanos() as u64, runs, blocked: blocked && is_known }
    }

    /// How much of `elapsed` the worker spent on a core, and whether it did little but sleep.
    fn ask_kernel(&self, elapsed: Duration, ending: Ending, kernel: &impl OwnKernelThread) -> (Duration, bool) {
        let before = self.cpu_time.replace(kernel.cpu_time());
        let on_core = self.cpu_time.get().saturating_sub(before).min(elapsed);
        if on_core >= elapsed / 2 {
            return (on_core, false);
        }
        // A worker is also off its core while the kernel runs somebody else, which is not the thread's doing.
        let before = self.sleeps.replace(Some(kernel.sleeps()));
        let sleeps =
            before.zip(self.sleeps.get()).map_or((ending == Ending::Unseated).into(), |(then, now)| now - then);
        // A thread that computes for long between its sleeps would crowd the cores if it ran without a seat.
        let computed_little =
            on_core < elapsed / 100 || on_core.as_nanos() < u128::from(sleeps) * (BLOCKED_LIMIT / 2).as_nanos();
        (on_core, sleeps != 0 && computed_little)
    }
}
