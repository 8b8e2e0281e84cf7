//! The CPU, the kernel and glibc. All that is particular to the CPU is in `arch`.

#[path = "x86_64.rs"]
pub mod arch;
pub mod clock;
pub mod local;
pub mod sanitizer;
pub mod sys;

#[cfg(not(loom))]
pub mod chunk;
#[cfg(not(loom))]
pub mod foreign_code;
#[cfg(not(loom))]
pub mod fork;
#[cfg(not(loom))]
pub mod glibc;
#[cfg(not(loom))]
pub mod host;
#[cfg(not(loom))]
pub mod kernel_thread;
#[cfg(not(loom))]
pub mod overflow;
#[cfg(not(loom))]
pub mod platform;
#[cfg(not(loom))]
pub mod signal;
#[cfg(not(loom))]
pub mod stack;
#[cfg(not(loom))]
pub mod tick;
