//! A runtime's counters.

use super::scheduler::Scheduler;
use super::spares::Status;
use std::sync::atomic::Ordering::SeqCst;

/// A runtime's counters at one moment, from [`Runtime::metrics`](crate::Runtime::metrics).
///
/// They are read one by one while threads run, so they may disagree slightly. Where each thread has an OS thread,
/// all are zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metrics {
    /// Threads that have been spawned and have not ended.
    pub threads: u64,
    /// How often a thread has been given a CPU.
    pub switches: u64,
    /// How often a thread has lost its CPU to a tick or to a thread of higher priority.
    pub preemptions: u64,
    /// How often a CPU has taken threads from another's queue.
    pub steals: u64,
    /// Workers beyond one for each CPU: those that are stuck in a thread, and those that wait to replace one.
    pub spares: usize,
    /// For each CPU, the threads that are waiting to run on it.
    pub queue_lengths: Vec<usize>,
}

impl Metrics {
    pub(crate) fn of(scheduler: &Scheduler) -> Self {
        let total = |count: fn(&Status) -> u64| scheduler.statuses().map(count).sum();
        Self {
            threads: scheduler.live_threads(),
            switches: total(|status| status.switches.get()),
            preemptions: total(|status| status.preemptions.get()),
            steals: total(|status| status.steals.get()),
            spares: scheduler.workers.load(SeqCst).saturating_sub(scheduler.cpus.len()),
            queue_lengths: scheduler.cpus.iter().map(|cpu| cpu.queue.glance().len() as usize).collect(),
        }
    }
}
