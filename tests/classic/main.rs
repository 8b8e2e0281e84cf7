//! The classic locks, `sleep` and `wakeup`, and the teaching examples.

#[path = "../support/mod.rs"]
mod support;

mod examples;
mod locks;
mod peterson;
mod sleep;
