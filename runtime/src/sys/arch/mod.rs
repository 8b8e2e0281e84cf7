//! All that differs from one kind of CPU to another.

mod x86_64;

pub use x86_64::*;
