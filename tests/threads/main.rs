//! `setpark::thread` and `Runtime`: spawning, joining, scopes, thread-locals and settings.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod life_cycle;
mod locals;
mod runtimes;
mod scope;
mod spawn_and_join;
mod spawning;
mod thread_locals;
