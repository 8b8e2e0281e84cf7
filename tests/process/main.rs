//! The process as a whole: forks, exits, its limits and its memory.

#[path = "../support/mod.rs"]
mod support;

mod bare_fork;
mod fork_and_exit;
mod limits;
mod memory;
