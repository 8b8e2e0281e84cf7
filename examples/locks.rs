//! Every lock side by side. Each thread takes the lock, works a little, lets go, and works a little more.
//!
//! With no more threads than CPUs, spinning does well. With more, a holder or the next in line is often preempted,
//! and the spinners burn their slices waiting for it.

mod common;

use common::{MS, Timer, add_one, broken, dawdle, fixed, heading, together};
use setpark::sync::atomic::AtomicU64;
use setpark::sync::classic::lock_api::RawMutex;
use setpark::sync::classic::{CompareAndSwap, Futex, Lock, Peterson, Queue, SpinThenYield, TestAndSet, Ticket};
use setpark::sync::{Mutex, SpinLock};
use std::time::{Duration, Instant};

const TRIAL: Duration = MS.saturating_mul(50);

/// The CPU time of the whole process.
fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Runs `threads` copies of `thread`, which counts under its lock until the timer rings, and returns its turns.
/// Says whether the count was right, and gives the figures.
fn trial(threads: usize, thread: impl Fn(usize, &Timer, &AtomicU64) -> u64 + Sync) -> (bool, String) {
    let (count, timer) = (AtomicU64::new(0), Timer::start(TRIAL));
    let (start, cpu_before) = (Instant::now(), cpu_time());
    let turns = together(threads, |id| thread(id, &timer, &count));
    let (seconds, cpu) = (start.elapsed().as_secs_f64(), (cpu_time() - cpu_before).as_secs_f64());

    let total: u64 = turns.iter().sum();
    let fairness = *turns.iter().min().unwrap() as f64 / *turns.iter().max().unwrap() as f64;
    let (speed, burnt, lost) = (total as f64 / seconds / 1e3, cpu * 1e6 / total as f64, total - count.into_inner());
    (lost == 0, format!("{speed:8.0}{fairness:10.2}{burnt:13.1}{lost:8}"))
}

fn turn<Guard>(guard: Guard, count: &AtomicU64) {
    add_one(count);
    drop(guard);
    dawdle();
}

fn measure<Guard>(name: &str, threads: usize, lock: impl Fn() -> Guard + Sync) {
    let (right, figures) = trial(threads, |_, timer, count| timer.repeat(|| turn(lock(), count)));
    fixed(name, right, figures);
}

fn measure_classic<R: RawMutex + Sync>(name: &str, threads: usize) {
    let lock = Lock::<R, ()>::new(());
    measure(name, threads, || lock.lock());
}

fn measure_peterson() {
    let mut lock = Peterson::new(());
    // The Mutex only gets each handle to its thread.
    let handles = lock.handles().map(Mutex::new);
    let (right, figures) = trial(2, |id, timer, count| {
        let mut handle = handles[id].lock().unwrap();
        timer.repeat(|| turn(handle.lock(), count))
    });
    fixed("Peterson", right, figures);
}

fn compare(threads: usize, cpus: usize) {
    heading(format!("{:41}turns/ms  fairness  CPU µs/turn    lost", format!("Threads: {threads}, CPUs: {cpus}")));
    let (right, figures) = trial(threads, |_, timer, count| timer.repeat(|| turn((), count)));
    broken("no lock", !right, figures);
    if threads == 2 {
        measure_peterson();
    }
    measure_classic::<TestAndSet>("TestAndSet", threads);
    measure_classic::<CompareAndSwap>("CompareAndSwap", threads);
    measure_classic::<Ticket>("Ticket", threads);
    measure_classic::<SpinThenYield>("SpinThenYield", threads);
    measure_classic::<Queue>("Queue", threads);
    measure_classic::<Futex>("Futex", threads);
    let (spin_lock, mutex) = (SpinLock::new(()), Mutex::new(()));
    measure("SpinLock", threads, || spin_lock.lock());
    measure("Mutex", threads, || mutex.lock().unwrap());
}

fn main() {
    common::start("Every lock side by side: speed, fairness and CPU burnt, with few threads and with many.");
    common::warn_of_debug_build();
    println!("Fairness is the turns of the thread that got fewest, over those of the one that got most.");
    let runtime = common::build(common::all_cpus());
    for threads in [2, 16] {
        runtime.run(|| compare(threads, common::cpus_of(&runtime)));
    }
}
