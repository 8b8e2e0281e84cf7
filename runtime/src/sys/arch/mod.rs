//! All that differs from one kind of CPU to another.

mod prologue;
mod x86_64;

pub use prologue::least_frame_size;
pub use x86_64::*;
