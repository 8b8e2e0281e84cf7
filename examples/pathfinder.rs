//! Priority inversion, which kept resetting the Mars Pathfinder lander in 1997.
//!
//! A Low thread holds a lock that a High one needs. Normal threads keep Low off the CPU, so High waits for all of
//! them, though it outranks them and shares nothing with them. A `Mutex` knows its holder, and lends it the priority
//! of the waiter.

mod common;

use common::{MS, Timer, broken, compute, fixed, heading};
use setpark::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use setpark::sync::classic::{Lock, Queue};
use setpark::sync::{Mutex, Semaphore};
use setpark::thread::{self, Builder, Priority};
use std::time::Instant;

const NORMAL_THREADS: usize = 32;
/// Low's critical section, in calls of `compute`.
const SECTION: u64 = 400;

/// Plays High. Says whether its wait was mostly for Low's critical section, going by work done rather than by time.
fn wait_behind_low<Guard>(lock: impl Fn() -> Guard + Sync) -> (bool, String) {
    let (low_has_it, high_has_it, normal_work) = (Semaphore::new(0), AtomicBool::new(false), AtomicU64::new(0));
    let timer = Timer::start(1000 * MS);
    let low = || {
        let _guard = lock();
        low_has_it.post();
        (0..SECTION).for_each(|_| compute());
    };
    let normal = || {
        while !high_has_it.load(Relaxed) && !timer.has_rung() {
            compute();
            normal_work.fetch_add(1, Relaxed);
        }
    };
    thread::current().set_priority(Priority::High);
    thread::scope(|scope| {
        Builder::new().priority(Priority::Low).spawn_scoped(scope, low).unwrap();
        low_has_it.wait();
        for _ in 0..NORMAL_THREADS {
            Builder::new().priority(Priority::Normal).spawn_scoped(scope, normal).unwrap();
        }
        let (start, work_before) = (Instant::now(), normal_work.load(Relaxed));
        let _guard = lock();
        let (wait, work) = (start.elapsed(), normal_work.load(Relaxed) - work_before);
        high_has_it.store(true, Relaxed);
        // Not 0: lower threads always get a small share of the CPU.
        let sections = work as f64 / SECTION as f64;
        (sections < 2.0, format!("High waited {wait:.1?}; Normal threads did {sections:.1} times Low's work"))
    })
}

fn main() {
    common::start("A High thread waits behind Normal ones for a Low thread's lock, unless the lock lends priority.");
    heading(format!("One CPU: Low holds the lock, High wants it, and {NORMAL_THREADS} Normal threads compute"));
    let runtime = common::build(common::one_cpu());

    let plain = Lock::<Queue, ()>::new(());
    let (prompt, outcome) = runtime.run(|| wait_behind_low(|| plain.lock()));
    broken("Queue: no inheritance", !prompt, outcome);

    let mutex = Mutex::new(());
    let (prompt, outcome) = runtime.run(|| wait_behind_low(|| mutex.lock().unwrap()));
    match common::cpus_of(&runtime) {
        1 => fixed("Mutex: inheritance", prompt, outcome),
        _ => broken("Mutex, but on OS threads", !prompt, outcome),
    }
}
