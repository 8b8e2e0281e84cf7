//! A runtime's counters.

use std::time::Duration;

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
    /// Workers that have given up their CPU, or lost it, and are still in the thread that blocked or was stuck.
    pub blocked_workers: usize,
    /// Workers that are waiting to be given a CPU.
    pub idle_spares: usize,
    /// How often a CPU has passed from a worker that blocked, or was stuck, to a spare.
    pub hand_offs: u64,
    /// The time that runnable threads have waited for a CPU, added up. It is sampled about once a millisecond.
    ///
    /// Divide its growth by that of `switches` for the mean wait.
    pub run_queue_wait: Duration,
    /// For each CPU, the threads that are waiting to run on it.
    pub queue_lengths: Vec<usize>,
}
