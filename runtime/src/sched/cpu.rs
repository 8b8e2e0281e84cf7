//! A CPU: a run queue, its timers, and a seat for one worker.

use super::events;
use super::events::Waker;
use super::run_queue::RunQueue;
use super::spares::Seat;
use super::timers::Timers;
use crate::policy::Cause;
use crate::sys::Instant;
use crate::task::{CpuId, Masked};
use std::sync::atomic::AtomicBool;

pub struct Cpu {
    pub queue: RunQueue,
    pub timers: Timers,
    pub seat: Seat,
    /// The seat's holder has not switched for longer than ticks allow. Only the monitor writes it.
    /// ORDERING: Relaxed, as it is advice.
    pub stalled: AtomicBool,
    pub id: CpuId,
}

impl Cpu {
    pub fn new(id: CpuId) -> Self {
        Self { queue: RunQueue::new(id), timers: Timers::new(), seat: Seat::new(), stalled: AtomicBool::new(false), id }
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
        self.queue.push_all(masked, woken, Cause::Timer);
        true
    }
}
