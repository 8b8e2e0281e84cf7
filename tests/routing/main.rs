//! The libc functions that setpark defines, which let code written for OS threads park.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "routing")]
mod futex;
mod mixed_waiters;
