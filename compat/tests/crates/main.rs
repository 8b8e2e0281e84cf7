//! Popular crates, unmodified, on green threads.

#[path = "../../../tests/support/mod.rs"]
mod support;

mod c_libraries;
mod executors;
mod locks;
mod plugin;
mod thread_locals;
