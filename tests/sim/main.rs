//! `setpark::sim`. Run it with `cargo test --features sim --test sim`.

#[path = "../support/mod.rs"]
mod support;

mod bugs;
mod classic;
mod isolation;
mod reports;
mod time;
mod tracing;

use setpark::sim::{Explorer, Failure, FailureKind};
use std::{hint, sync, thread};

/// The failure that `explorer` must find in `test`, and be able to repeat.
#[track_caller]
fn found(explorer: Explorer, kind: FailureKind, test: impl Fn() + Send + Sync + 'static) -> Failure {
    let failure = explorer.run(test).expect_err("the bug was not found");
    assert!(failure.kind() == kind && failure.repeats(), "{failure}");
    failure
}

/// Runs `test`, which must pass, in a few schedules.
#[track_caller]
fn passes(test: impl Fn() + Send + Sync + 'static) {
    Explorer::new().schedules(20).run(test).unwrap();
}
