//! What the teaching examples share: their output, their runtimes, and ways to run threads side by side.
//!
//! A broken version keeps its shared data in atomics, and reads and writes them in separate steps. It then goes wrong
//! as the same code would in C, but with no undefined behaviour.

// Each example uses a different part.
#![allow(dead_code)]

use setpark::{Builder, Runtime, interrupt, thread};
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{hint, process};

pub const MS: Duration = Duration::from_millis(1);
/// A tenth of the default, so that a short run sees many preemptions.
const SHORT_SLICE: Duration = Duration::from_micros(200);
/// Far longer than any example needs on a crowded machine.
const HANG: Duration = Duration::from_secs(100);

/// Answers `--help`, prints `about`, and sees to it that the program ends.
pub fn start(about: &'static str) {
    clap::Command::new(env!("CARGO_CRATE_NAME"))
        .about(about)
        .after_help("It exits with 1 if a version that should be right is wrong.")
        .get_matches();
    println!("{about}");
    std::thread::spawn(|| {
        std::thread::sleep(HANG);
        eprintln!("error: still running after {HANG:?}, so something hung");
        process::exit(1);
    });
}

pub fn heading(title: impl Display) {
    println!("\n{title}");
}

/// Reports a version that has a bug. Whether the bug `showed` may be down to luck, so neither way is an error.
pub fn broken(name: &str, showed: bool, outcome: impl Display) {
    println!("  {:7}{name:32}{outcome}", if showed { "broken" } else { "lucky" });
}

/// Reports a version that should be right, and exits if it was not.
pub fn fixed(name: &str, right: bool, outcome: impl Display) {
    println!("  {:7}{name:32}{outcome}", if right { "ok" } else { "WRONG" });
    if !right {
        process::exit(1);
    }
}

/// Prints one of setpark's own reports, under the row or heading that it belongs to.
pub fn print_report(report: impl Display) {
    report.to_string().lines().for_each(|line| println!("         {line}"));
}

/// Says so if the speeds to come are those of unoptimised code.
pub fn warn_of_debug_build() {
    if cfg!(debug_assertions) {
        println!("This is a debug build: add --release for speeds worth comparing.");
    }
}

/// The default CPUs, on a short time slice.
pub fn all_cpus() -> Builder {
    Runtime::builder().time_slice(SHORT_SLICE)
}

/// One CPU and no spare workers: no two threads ever run at the same instant.
pub fn one_cpu() -> Builder {
    all_cpus().cpus(1).max_spares(0)
}

pub fn build(builder: Builder) -> Runtime {
    builder.build().unwrap_or_else(|error| {
        eprintln!("error: {error}");
        process::exit(2);
    })
}

/// Runs `f` in a green thread of a new runtime.
pub fn run<T: Send>(builder: Builder, f: impl FnOnce() -> T + Send) -> T {
    build(builder).run(f)
}

/// How many CPUs `runtime` has. It is 0 if setpark could not use this glibc, and gives each thread an OS thread.
pub fn cpus_of(runtime: &Runtime) -> usize {
    runtime.metrics().queue_lengths.len()
}

/// Calls `f(0)`, `f(1)` and so on, each in a thread of its own, and returns their results.
pub fn together<T: Send>(threads: usize, f: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let f = &f;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|id| scope.spawn(move || f(id))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Has each thread call `f` with its number, over and over, for `time`. Returns how many calls each made.
pub fn repeat_for(time: Duration, threads: usize, f: impl Fn(usize) + Sync) -> Vec<u64> {
    let timer = Timer::start(time);
    together(threads, |id| timer.repeat(|| f(id)))
}

/// A flag that an OS thread raises. It is cheaper to read than the clock, and no busy green thread can delay it.
pub struct Timer(Arc<AtomicBool>);

impl Timer {
    pub fn start(time: Duration) -> Self {
        let rung = Arc::new(AtomicBool::new(false));
        let timer = Self(Arc::clone(&rung));
        std::thread::spawn(move || {
            std::thread::sleep(time);
            rung.store(true, Relaxed);
        });
        timer
    }

    pub fn has_rung(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Calls `f` until the timer rings, and at least once. Returns how often.
    pub fn repeat(&self, mut f: impl FnMut()) -> u64 {
        let mut calls = 0;
        while calls == 0 || !self.has_rung() {
            f();
            calls += 1;
        }
        calls
    }
}

/// Lets other threads run until `condition` holds.
pub fn yield_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::yield_now();
    }
}

/// Wastes a few hundred nanoseconds. It widens a gap that is there anyway, so that a rare bug shows in a short run.
pub fn dawdle() {
    for _ in 0..10 {
        hint::spin_loop();
    }
}

/// `count += 1` as a CPU does it: load, add, store.
pub fn add_one(count: &AtomicU64) {
    let seen = count.load(Relaxed);
    dawdle();
    count.store(seen + 1, Relaxed);
}

/// Computes for some microseconds, without ever waiting or yielding.
pub fn compute() {
    (0..50).for_each(|_| dawdle());
    // Only for ThreadSanitizer, under which a tick waits for an atomic operation, such as this.
    drop(interrupt::disable());
}
