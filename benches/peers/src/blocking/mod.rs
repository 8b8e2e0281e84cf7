//! The workloads, written once against std's names for setpark, std and may. The including program supplies `rt`.

pub mod basic;
mod crowd;

use basic::*;
use peers::*;
use std::time::Duration;

pub fn measure(name: String) {
    // Before the runtime starts, so that what it sets aside counts.
    let before = memory();
    crate::rt::run(move || {
        let value = match &*name {
            "yield" => per_op(FIRST_N, yields),
            "spawn" => per_op(FIRST_N, spawns),
            "pingpong" => per_op(FIRST_N, pingpong),
            "mutex-free" => per_op(FIRST_N, mutex_free),
            "mutex-hot" => per_op(FIRST_N, mutex_hot),
            "condvar" => per_op(FIRST_N, condvar),
            "semaphore" => per_op(FIRST_N, semaphore),
            "rwlock" => per_op(FIRST_N, rwlock),
            "channel" => per_op(FIRST_N, channel),
            "skynet" => per_op(1, skynet) / 1e6,
            "parked" => parked(thread_count(), before, |f, i| crate::rt::thread::spawn(move || f(i))),
            "hog-latency" => hog_latency(),
            "compute" => compute(),
            "echo" => per_op(FIRST_N, echo),
            "echo-std" => per_op(FIRST_N, echo_std),
            // In a process that has only one thread, both glibc and the kernel skip their locks.
            "file-read" => crate::rt::thread::spawn(|| per_op(FIRST_N, file_read)).join().unwrap(),
            "timers" => return crowd::timers(thread_count()),
            "growth" => return crowd::growth(thread_count()),
            _ => panic!("unknown workload {name}"),
        };
        report(&name, value);
    });
}

/// Nanoseconds an operation, in the first pass that is long enough.
fn per_op(mut n: u64, pass: fn(u64) -> Duration) -> f64 {
    loop {
        let took = pass(n);
        let Some(times) = longer(took) else { return nanos_each(took, n) };
        n *= times;
    }
}
