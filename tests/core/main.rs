//! Threads, preemption, parking, the first locks, and the examples built on them.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod checksum;
mod condvar;
mod life_cycle;
mod locals;
mod mutex;
mod parking;
mod preemption;
mod producer_consumer;
mod programs;
#[cfg(feature = "routing")]
mod routing;
mod scope;
mod semaphore;
mod spin_lock;
mod threads;
mod tools;
mod wait_queue;
