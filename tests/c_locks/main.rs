//! pthread mutexes, condition variables and rwlocks, as C libraries use them.

#![cfg(feature = "routing")]

#[path = "../support/mod.rs"]
mod support;

mod bypassed;
mod differential;
mod locks;
mod mixed;
mod parking;
