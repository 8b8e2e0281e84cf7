//! The process as a whole: forks, exits, its limits and its memory.

#[path = "../support/mod.rs"]
mod support;

mod bare_fork;
mod children;
mod fork_and_exit;
mod identity;
mod limits;
mod memory;
mod sandbox;
mod start_up;
mod trimming;
