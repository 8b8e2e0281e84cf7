//! loom models of the runtime's public protocols. `scripts/loom` runs them.
#![cfg(loom)]

mod park;
mod wait_queue;

use setpark_runtime::internal::model::{check, turn_green};
use std::time::Duration;

/// Any finite time: loom tries the timeout at every point.
const A_WHILE: Duration = Duration::from_secs(1);

/// Runs `model` with the main thread as an OS thread, and again as a green one.
fn as_both_kinds(preemptions: usize, model: fn()) {
    check(preemptions, model);
    check(preemptions, move || {
        turn_green();
        model();
    });
}
