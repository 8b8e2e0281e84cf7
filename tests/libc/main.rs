//! What libc and the loader keep for each thread, and the fallbacks for a system that lacks something.

#[path = "../support/mod.rs"]
mod support;

mod fallback;
mod loader;
mod programs;
mod thread_state;
