//! All that differs between CPUs. Each has one file, and every such file defines the same names.

mod layout;
#[cfg(all(feature = "sim", green))]
pub mod trace;

cfg_if::cfg_if! {
    if #[cfg(target_arch = "aarch64")] {
        mod aarch64;
        pub use aarch64::*;
    } else {
        mod prologue;
        mod x86_64;
        pub use prologue::least_frame_size;
        pub use x86_64::*;
    }
}

pub use super::registers::Registers;
pub use layout::{KernelAction, SignalFrame, Span, TlsLayout};
