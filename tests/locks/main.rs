//! Parking, the wait queue, the locks and channels built on them, and how they compare with std's.

#[path = "../support/mod.rs"]
mod support;

mod channels;
mod condvar;
mod counter;
mod deadlock;
mod like_std;
mod misuse;
mod mutex;
mod parking;
mod rw_lock;
mod semaphore;
mod spin_lock;
mod timeouts;
mod wait_queue;
