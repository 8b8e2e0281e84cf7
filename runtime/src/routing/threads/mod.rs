//! Where green threads meet `std::thread`.
//!
//! std keeps a thread's name, and the buffer that captures its output in a test, in thread-locals that only std's own
//! start routine can set. It hands that routine to `pthread_create`, which we define. So the routine can run on a green
//! thread instead: for a `std::thread::spawn` in a runtime that adopts, or for a spawn of ours that std must know of.

mod adopted;
mod create;
mod join;
mod name;

pub use create::{enable, is_enabled, through_std, without_adoption};
