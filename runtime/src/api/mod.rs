//! The std-shaped face of the runtime. This is the only layer that picks an engine: green threads or OS threads.

mod blocking;
pub mod cancel;
mod engine;
mod runtime;
mod settings;
pub mod thread;

cfg_if::cfg_if! {
    if #[cfg(green)] {
        pub mod alarm;
        mod green;
        mod process;
    } else {
        /// An alarm needs ticks, which only the green engine has.
        pub mod alarm {}
        mod portable;
        use portable as green;
    }
}

pub use blocking::blocking;
pub use runtime::{Builder, Runtime, metrics, run};
