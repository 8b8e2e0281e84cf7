//! A glibc thread block for each green thread. All reliance on glibc's private symbols is in this module.
//!
//! A *block* is glibc's `struct pthread` and the static TLS, on either side of the thread pointer. With one of its
//! own a green thread has its own `thread_local!`s, `errno`, panic count and pthread keys.
//!
//! `learn` measures the running glibc and checks every assumption; `block` acts on what it found.
//!
//! Rejected: sharing the worker's TLS. A thread preempted inside `LocalKey::with` would share its borrow with the
//! next, and could carry it to another CPU.

mod block;
mod child;
mod identity;
mod layout;
mod learn;
pub mod lock_kinds;
mod setxid;
pub mod stand_in;

pub use block::TlsOffset;
pub use layout::{Block, Glibc};
#[cfg(feature = "routing")]
pub use learn::symbol_after_ours;
pub use learn::{symbol, unsupported};
