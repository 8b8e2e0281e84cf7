//! A CPU: a run queue, its timers, and a seat for one worker.

use super::events::{self, Waker};
use super::{run_queue::RunQueue, seat::Seat, status::Count, timers::Timers};
use crate::policy::{Cause, Pace};
use crate::sys::Instant;
use crate::task::{CpuId, Masked, Rank, SpinLock};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

pub struct Cpu {
    pub queue: RunQueue,
    pub timers: Timers,
    pub seat: Seat,
    pub pace: SpinLock<Pace>,
    pub id: CpuId,
    // What the monitor and the workers tell each other. ORDERING: Relaxed, as it is only advice.
    /// No worker has switched here for longer than ticks allow, so other CPUs should take its threads.
    pub stalled: AtomicBool,
    /// As in `stall::Look`.
    pub ticks_are_failing: AtomicBool,
    /// When a thread last blocked the seat's holder without warning.
    pub blocked_at: AtomicU64,
    /// The microseconds that its threads have waited in the queue, as the monitor's looks add them up.
    pub waited: Count,
}

impl Cpu {
    pub fn new(id: CpuId, slice: Duration) -> Self {
        Self {
            queue: RunQueue::new(id, slice),
            timers: Timers::new(),
            seat: Seat::vacant(),
            pace: SpinLock::new(Rank::Scheduler, Pace::default()),
            id,
            stalled: AtomicBool::new(false),
            ticks_are_failing: AtomicBool::new(false),
            blocked_at: AtomicU64::new(0),
            waited: Count::default(),
        }
    }

    #[inline(always)]
    pub fn index(&self) -> usize {
        self.id.index.into()
    }

    /// Queues the threads whose deadlines have passed. True if there were any.
    pub fn fire_timers(&self, masked: &Masked, now: Instant) -> bool {
        if self.timers.earliest() > now {
            return false;
        }
        let woken = self.timers.expire(masked, now);
        events::note_wakes(masked, &woken, Waker::Timer);
        self.queue.push_all(masked, woken, Cause::Timer, now);
        true
    }
}
