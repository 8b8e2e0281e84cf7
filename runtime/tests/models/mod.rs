//! loom models of the runtime's private protocols. `lib.rs` includes them, and `scripts/loom` runs them.

mod c_locks;
mod custody;
mod futex;
mod generation;
mod idle;
mod poller;
mod run_queue;
mod spares;
mod threads;
mod timers;
