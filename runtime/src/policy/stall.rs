//! When a worker counts as stuck, so that its CPU should go to a spare. The monitor asks this at each look.

use super::tuning::{BLOCKED_LIMIT, FEW_SWITCHES, HELD_LIMIT, KERNEL_TICK, MOST_HIRED, UNNEEDED_LIMIT};
use crate::sys::Instant;
use std::time::Duration;

/// What the kernel can say of the worker that is being looked at.
pub trait OtherKernelThread {
    fn cpu_time(&self) -> Duration;
    /// Whether it is on a core or waiting for one, if that can be told. The question costs about 10 µs.
    fn is_runnable(&self) -> Option<bool>;
}

/// One look at a CPU whose worker is running threads.
#[derive(Clone, Copy, Debug, Default)]
pub struct Look {
    pub now: Instant,
    pub slice: Duration,
    /// How often the worker has switched since the last look. A worker that is new to the CPU counts as 1.
    pub switches: u64,
    /// Threads are waiting for the CPU.
    pub needed: bool,
    /// The running thread has masked, and means to keep the CPU.
    pub held: bool,
    /// A thread has blocked on this CPU within the last `ALERT_TIME`, so the next one probably will too.
    pub alert: bool,
    /// The CPU's last worker was out of the tick's reach, and no tick has been taken promptly since.
    pub ticks_are_failing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It switches often, and so will reach urgent threads by itself.
    Switching,
    /// It is computing, and a tick will end that.
    Computing,
    /// It may have blocked, and needs another look soon.
    Suspect,
    /// It is asleep in the kernel.
    Blocked,
    /// It computes where ticks cannot be taken: in libc, in a signal handler or under the mask.
    OutOfReach,
}

/// How long a thread can keep a worker before the tick has plainly failed to reach it.
pub fn overrun(slice: Duration) -> Duration {
    2 * slice + KERNEL_TICK
}

/// How many spares to hire when there are none, given the workers that are stuck and the threads that are waiting.
///
/// A stampede of blocking threads thus finds the spares growing by half each time.
pub fn spares_to_hire(stuck: usize, waiting: usize) -> usize {
    (stuck / 2).min(waiting).clamp(1, MOST_HIRED)
}

/// A time, and a worker's CPU time then.
#[derive(Clone, Copy, Debug, Default)]
struct Sample(Instant, Duration);

/// What the monitor remembers of one CPU.
#[derive(Clone, Debug, Default)]
pub struct History {
    switched_at: Instant,
    /// The first and the last sample of the worker's present run.
    samples: Option<(Sample, Sample)>,
    /// When it is worth asking the kernel again whether the worker is blocked.
    ask_at: Instant,
}

impl History {
    /// For how long the CPU has not switched.
    pub fn stalled_for(&self, now: Instant) -> Duration {
        now.since(self.switched_at)
    }

    pub fn judge(&mut self, look: Look, worker: &impl OtherKernelThread) -> Verdict {
        let Look { now, needed, .. } = look;
        if look.switches != 0 {
            (self.switched_at, self.samples, self.ask_at) = (now, None, now);
        }
        if look.alert && needed && worker.is_runnable() == Some(false) {
            return Verdict::Blocked;
        }
        if look.switches > FEW_SWITCHES {
            return Verdict::Switching;
        }
        let sample = Sample(now, worker.cpu_time());
        let (first, last) = self.samples.unwrap_or((sample, sample));
        self.samples = Some((first, sample));

        let (stalled, computed) = (now.since(first.0), sample.1.saturating_sub(first.1));
        let mostly_off_core = sample.1.saturating_sub(last.1) < now.since(last.0) / 2;
        let blocked_limit = if needed { BLOCKED_LIMIT } else { UNNEEDED_LIMIT };
        let out_of_reach = match look {
            Look { held: true, .. } => computed > overrun(look.slice) + HELD_LIMIT,
            // The workers that were unseated before are still computing, so CPU time comes slowly. Go by real time.
            Look { ticks_are_failing: true, .. } => stalled >= look.slice / 2,
            _ => computed > overrun(look.slice),
        };
        if mostly_off_core && stalled >= blocked_limit && self.confirm_blocked(now, stalled, worker) {
            Verdict::Blocked
        } else if needed && out_of_reach {
            Verdict::OutOfReach
        } else if needed && (look.ticks_are_failing || (mostly_off_core && stalled < blocked_limit)) {
            Verdict::Suspect
        } else {
            Verdict::Computing
        }
    }

    /// Tells a blocked worker from one that only waits for a core. Replacing those would make the crowding worse.
    fn confirm_blocked(&mut self, now: Instant, stalled: Duration, worker: &impl OtherKernelThread) -> bool {
        if now < self.ask_at {
            return false;
        }
        // The longer the answer has been no, the less often we ask.
        self.ask_at = now.plus((stalled / 4).min(UNNEEDED_LIMIT));
        worker.is_runnable().map_or(stalled >= UNNEEDED_LIMIT, |runnable| !runnable)
    }
}
