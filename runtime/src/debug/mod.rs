//! Why a program is stuck or slow. By themselves `gdb` and `top` see only workers, so the runtime explains its own threads.
//!
//! | Question                           | From code                      | From the environment   |
//! |------------------------------------|--------------------------------|------------------------|
//! | What is each thread waiting for?   | [`dump`], [`dump_on_sigquit`]  | `SETPARK_DEBUG=dump`   |
//! | Could these locks deadlock?        | [`check_lock_order`]           | `SETPARK_DEBUG=order`  |
//! | Which lock stops it from scaling?  | [`record_lock_stats`]          | `SETPARK_DEBUG=stats`  |
//! | What is the scheduler doing?       | [`emit_events`]                | `SETPARK_DEBUG=events` |
//! | Who ran when, and who woke whom?   | [`Timeline`]                   | `SETPARK_TRACE=FILE`   |
//!
//! Each covers the whole process. The variables are read when the first runtime starts, and words join with commas.

mod descriptor;
mod dump;
mod emit;
mod environment;
mod event_thread;
mod gdb;
mod listing;
mod recording;
pub(crate) mod symbols;
pub(crate) mod timeline;
pub(crate) mod unwind;

pub use crate::task::Reason;
pub use crate::wait::probes::order::{Acquisition, Nesting, OrderReport, check_lock_order, lock_order_reports};
pub use crate::wait::probes::stats::{LockSite, LockStats, lock_stats, record_lock_stats, reset_lock_stats};
pub use dump::{Dump, State, ThreadInfo, WaitInfo, dump};
pub use environment::dump_on_sigquit;
pub use recording::{Timeline, dropped_events, emit_events};

pub(crate) use environment::{after_fork, configure};
