//! The std-shaped face of the runtime. This is the only layer that picks an engine: green threads or OS threads.

pub mod alarm;
mod blocking;
pub mod cancel;
mod engine;
mod green;
mod process;
mod runtime;
mod settings;
pub mod thread;

pub use blocking::blocking;
pub use runtime::{Builder, Runtime, metrics, run};
