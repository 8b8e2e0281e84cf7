//! The rest of the lock family, priorities, deadlock reports and alarms, and how all of it compares with std.

#[path = "../support/mod.rs"]
mod support;

mod alarm;
mod channels;
mod counter;
mod deadlock;
mod like_std;
mod precedence;
mod priority;
mod rw_lock;

use setpark::{Runtime, thread};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

/// Runs `f` on one CPU that no tick or spare disturbs, so that threads run in the order that the scheduler picks.
fn in_order<T: Send>(f: impl FnOnce() -> T + Send) -> T {
    let builder = Runtime::builder().cpus(1).time_slice(Duration::from_secs(60)).max_spares(0);
    support::with_runtime(builder, |runtime| runtime.run(f))
}

/// Under `in_order`, returns once every other thread has parked or ended.
fn let_others_park() {
    thread::sleep(2 * support::MS);
    let priority = thread::current().priority();
    thread::current().set_priority(thread::Priority::Low);
    (0..100).for_each(|_| thread::yield_now());
    thread::current().set_priority(priority);
}

fn spin_until(flag: &AtomicBool) {
    while !flag.load(SeqCst) {}
}
