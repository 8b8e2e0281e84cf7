//! Rare meetings of the runtime with the kernel's waiters, signal handlers, child processes and failed calls.

#[path = "../support/mod.rs"]
mod support;

mod children;
mod handlers;
mod spawning;
mod stalls;
mod waiters;
