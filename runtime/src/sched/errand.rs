//! Errands: running a CPU's urgent threads without waiting for a computing thread's slice to end.
//!
//! A tick comes only every few milliseconds, and a light thread that has just woken should not wait that long. So:
//!
//! 1. The monitor finds a CPU whose worker is computing, an urgent thread in its queue, and no idle CPU to steal it.
//! 2. It sends a spare, which takes no seat. The kernel gives that a core at once, because it has been asleep.
//! 3. The spare runs urgent threads until there are none, or until one of them takes a tick and so is urgent no more.
//!
//! Rejected: signalling the worker instead. It may be just entering `poll`, and would see `EINTR`.

use super::status::{Order, Status};
use super::{cpu::Cpu, idle::Urgency, scheduler::Scheduler, worker::Worker};
use crate::policy::steal::Steal;
use crate::{sys::Instant, task::Masked};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

// ORDERING: Relaxed for `on_errand`, which only keeps the monitor from sending two spares at once.

/// The last errand that the monitor sent to one CPU.
#[derive(Clone, Default)]
pub struct Errand(Option<(&'static Status, Instant)>);

impl Errand {
    /// Steps 1 and 2. True if `cpu` has urgent threads. An errand that has lasted for `limit` is stuck, and is ignored.
    pub fn send_if_needed(&mut self, masked: &Masked, scheduler: &Scheduler, cpu: &Cpu, limit: Duration) -> bool {
        if !cpu.queue.occupied().meets(cpu.queue.urgent()) {
            return false;
        }
        let now = Instant::now();
        let under_way = self.0.is_some_and(|(spare, since)| spare.on_errand.load(Relaxed) && now.since(since) < limit);
        if !under_way && !scheduler.idlers.any() {
            let spares_left = scheduler.spares.dispatch(masked, |spare| {
                spare.on_errand.store(true, Relaxed);
                self.0 = Some((spare, now));
                Some(Order::Errand(cpu.index()))
            });
            if spares_left == 0 {
                scheduler.keeper.ring();
            }
        }
        true
    }
}

impl Worker {
    /// Step 3.
    pub fn run_errand(&self, masked: &Masked) {
        let cpu = self.cpu.get();
        let urgent = || cpu.queue.steal(masked, Steal { classes: cpu.queue.urgent(), most: 1 }).pop_front();
        // The last thread may have sent a message that another is waiting for.
        let polled = || self.admit(masked, self.scheduler.poll(masked)).then(urgent).flatten();
        while let Some(thread) = urgent().or_else(polled) {
            if self.run_from(masked, thread) {
                break;
            }
        }
        self.status.on_errand.store(false, Relaxed);
        // `publish` may have queued the last thread without notifying an idle CPU.
        if !cpu.queue.seems_empty() {
            self.scheduler.idlers.notify(cpu.index(), Urgency::High);
        }
    }
}
