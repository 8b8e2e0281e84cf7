//! Code that never heard of setpark is safe on it: it may block, spin, take C locks and keep thread-locals.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod fairness;
mod fallback;
mod libc_state;
mod limits;
mod loader;
mod overflow;
mod preemption;
mod processes;
mod races;
mod scale;
mod signals;
mod thread_locals;
mod tools;
