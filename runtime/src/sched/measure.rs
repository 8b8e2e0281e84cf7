//! Reading a scheduler's counters.

use super::metrics::Metrics;
use super::scheduler::Scheduler;
use super::{seat::Holder, status::Status};
use crate::task::Masked;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

impl Metrics {
    pub(crate) fn of(scheduler: &Scheduler) -> Self {
        let total = |count: fn(&Status) -> u64| scheduler.statuses().map(count).sum();
        let idle_spares = scheduler.spares.count(&Masked::new());
        let seated = scheduler.cpus.iter().filter(|cpu| !matches!(cpu.seat.holder(), Holder::Vacant)).count();
        let on_errands = total(|status| status.on_errand.load(SeqCst).into()) as usize;
        Self {
            blocked_workers: scheduler.started_workers.load(SeqCst).saturating_sub(idle_spares + seated + on_errands),
            idle_spares,
            hand_offs: scheduler.hand_offs.load(SeqCst),
            run_queue_wait: Duration::from_micros(scheduler.cpus.iter().map(|cpu| cpu.waited.get()).sum()),
            threads: scheduler.live_threads(),
            switches: total(|status| status.switches.get()),
            preemptions: total(|status| status.preemptions.get()),
            steals: total(|status| status.steals.get()),
            spares: scheduler.workers.load(SeqCst).saturating_sub(scheduler.cpus.len()),
            queue_lengths: scheduler.cpus.iter().map(|cpu| cpu.queue.glance().len() as usize).collect(),
        }
    }
}
