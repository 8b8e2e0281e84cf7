//! The example programs, run as their users run them.

#[path = "../support/mod.rs"]
mod support;

mod checksum;
mod million;
mod producer_consumer;
mod shell;
