//! The scheduler: which thread runs on which CPU.
//!
//! A *CPU* is a run queue and its timers. A *worker* is a kernel thread that runs green threads; one worker at
//! a time holds each CPU's *seat*. The *monitor* gives the seat of a stuck worker to a *spare*, and the *keeper* makes
//! spares and returns idle stacks to the kernel.
//!
//! Records, CPUs, workers' status and whole schedulers are reused but never freed. A reference that outlives its
//! thread or runtime therefore still points at something of the right type, and the worst it can cause is a
//! needless wake-up.

pub mod bell;
pub mod idle;
pub mod lanes;
pub mod poller;
pub mod priority;
pub mod record;
pub mod run_queue;
pub mod spares;
pub mod timers;
pub mod wait;

#[cfg(not(loom))]
mod calls;
#[cfg(not(loom))]
pub mod census;
#[cfg(not(loom))]
mod deferred;
#[cfg(not(loom))]
pub mod events;
#[cfg(not(loom))]
mod keeper;
#[cfg(not(loom))]
pub mod launch;
#[cfg(not(loom))]
pub mod metrics;
#[cfg(not(loom))]
mod monitor;
#[cfg(not(loom))]
pub mod registry;
#[cfg(not(loom))]
pub mod scheduler;
#[cfg(not(loom))]
mod search;
#[cfg(not(loom))]
pub mod spawn;
#[cfg(not(loom))]
pub mod stacks;
#[cfg(not(loom))]
mod switch;
#[cfg(not(loom))]
mod worker;
#[cfg(not(loom))]
pub use calls::*;

#[cfg(loom)]
pub mod model;
#[cfg(loom)]
pub use model::calls::*;

pub use lanes::Placement;

use crate::activity::{Note, Reason, Waiting};

/// Tells dumps and timelines what the caller waits for, until the result is dropped. `object` is as in `Note`.
#[inline(always)]
#[track_caller]
pub fn waiting_for(reason: Reason, object: usize) -> Waiting<'static> {
    current().activity.describe(Note { reason, object: object as u64, place: Some(std::panic::Location::caller()) })
}

/// As `waiting_for`, where the caller's place would say nothing of the program.
#[inline(always)]
pub fn waiting_unplaced(reason: Reason, object: usize) -> Waiting<'static> {
    current().activity.describe(Note { reason, object: object as u64, place: None })
}
