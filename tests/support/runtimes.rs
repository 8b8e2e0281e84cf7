//! The runtimes that tests try, each under the deadline.

use super::{SHORT_TICK, within_deadline};
use setpark::{Builder, Clock, Runtime};
use std::{env, time::Duration};

/// `SETPARK_CPUS` if it is set, or else 1 and 2.
pub fn cpu_counts() -> Vec<usize> {
    env::var("SETPARK_CPUS").map_or(vec![1, 2], |cpus| vec![cpus.parse().expect("SETPARK_CPUS is a number")])
}

/// A runtime of `cpus` CPUs on the default tick, and one on a 100 µs wall-clock tick.
pub fn both_ticks(cpus: usize) -> [Builder; 2] {
    let builder = Runtime::builder().cpus(cpus);
    [builder.clone(), builder.time_slice(SHORT_TICK).clock(Clock::Wall)]
}

/// Builds a runtime and lends it to `f`, under the deadline.
///
/// Its threads' output is not captured. That would start and end each under a lock of std's, and a wait there for
/// another test's thread would change the order in which they run.
pub fn with_runtime<T>(builder: Builder, f: impl FnOnce(&Runtime) -> T) -> T {
    let settings = format!("{builder:?}");
    // Shown if the test fails.
    println!("on {settings}");
    within_deadline(&settings, || f(&builder.without_capture().build().unwrap()))
}

/// Runs `f` in a green thread on `cpus` CPUs, once on each tick.
pub fn on_cpus(cpus: usize, f: impl Fn() + Sync) {
    both_ticks(cpus).into_iter().for_each(|builder| with_runtime(builder, |runtime| runtime.run(&f)));
}

/// Runs `f` in a green thread for each of `cpu_counts`, once on each tick. It is given the count.
pub fn everywhere(f: impl Fn(usize) + Sync) {
    cpu_counts().into_iter().for_each(|cpus| on_cpus(cpus, || f(cpus)));
}

/// Runs `f` in a green thread on every runtime, and then in an OS thread.
pub fn green_and_os(f: impl Fn() + Sync) {
    everywhere(|_| f());
    within_deadline("an OS thread", f);
}

/// As `everywhere`, for a test that changes the settings or reads the metrics. `f` is on an OS thread.
pub fn on_runtimes(adjust: impl Fn(Builder) -> Builder, f: impl Fn(&Runtime, usize)) {
    for cpus in cpu_counts() {
        both_ticks(cpus).into_iter().for_each(|builder| with_runtime(adjust(builder), |runtime| f(runtime, cpus)));
    }
}

/// Both ticks on the largest count of CPUs, for a test that is too dear to repeat on each.
pub fn widest() -> [Builder; 2] {
    both_ticks(cpu_counts().into_iter().max().unwrap())
}

/// Both ticks, and a runtime that never ticks: there only the mechanism under test can let a thread run.
pub fn with_and_without_ticks(cpus: usize) -> impl Iterator<Item = Builder> {
    both_ticks(cpus).into_iter().chain([Runtime::builder().cpus(cpus).time_slice(Duration::from_secs(60))])
}

/// One CPU and no spare workers, so that one thread runs at a time and a wait in the kernel stops them all.
pub fn lone_cpu() -> Builder {
    Runtime::builder().cpus(1).max_spares(0)
}

/// A lone CPU on which a thread runs until it parks or yields.
pub fn unhurried() -> Builder {
    lone_cpu().time_slice(Duration::from_secs(60))
}

/// Runs `f` on one CPU that no tick or spare disturbs, so that threads run in the order that the scheduler picks.
pub fn in_order<T: Send>(f: impl FnOnce() -> T + Send) -> T {
    with_runtime(unhurried(), |runtime| runtime.run(f))
}

/// For a child that can try only one runtime: the variable that chooses among `widest`, and its values.
pub const TICK: &str = "TEST_TICK";
pub const TICKS: [&str; 2] = ["default", "short"];

pub fn chosen_tick() -> Builder {
    let [default, short] = widest();
    if env::var(TICK).unwrap() == TICKS[0] { default } else { short }
}
