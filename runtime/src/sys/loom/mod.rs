//! Atomics, cells and the kernel, as loom models them.

pub mod atomic;
pub mod classic_atomic;
mod epoll;
mod futex;

pub use super::clock::MODEL_TIME;
pub use epoll::Epoll;
pub use futex::{Backoff, futex_wait, futex_wake};

pub use loom::cell::{Cell, UnsafeCell};
pub use loom::hint::spin_loop;
