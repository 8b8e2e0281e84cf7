//! The libc functions that setpark defines, which let code written for OS threads park.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "routing")]
#[path = "../stress/dice.rs"]
#[allow(dead_code)]
mod dice;

#[cfg(feature = "routing")]
mod cancelled;
#[cfg(feature = "routing")]
mod descriptors;
#[cfg(feature = "routing")]
mod differential;
#[cfg(feature = "routing")]
mod futex;
mod mixed_waiters;
#[cfg(feature = "routing")]
mod symbols;
