//! Where green threads meet `std::thread`: adoption, `spawn_os`, names and captured output.

#![cfg(feature = "routing")]

#[path = "../support/mod.rs"]
mod support;

mod handles;
mod names;
mod server;
mod spawning;

use support::*;

/// Runs `f` in a green thread of runtimes that adopt: one for each count of CPUs and each tick.
fn adopting(f: impl Fn() + Sync) {
    for builder in cpu_counts().into_iter().flat_map(both_ticks) {
        with_runtime(builder.adopt_std_threads(true), |runtime| runtime.run(&f));
    }
}
