//! The poller: threads that wait for descriptors, and the epoll set that says when to wake them.
//!
//! Each runtime has its own set, made when one of its threads first uses a descriptor. A descriptor joins the set of
//! each runtime in which a thread waits for it, so it belongs to none and can outlive any.
//!
//! Invariant: while the set is open, an idle CPU is watching it or about to, or else some CPU is busy and so the
//! monitor is awake.
//!
//! | Who           | Collects events                                | And queues their threads       |
//! |---------------|------------------------------------------------|--------------------------------|
//! | an idle CPU   | as it searches; one sleeps on the set          | on its own CPU                 |
//! | a busy CPU    | when its queue is empty, and between threads   | on its own CPU                 |
//! | the monitor   | when nobody else has for a while               | as prompt, where each last ran |
//!
//! Rejected: a kernel thread that only polls. Every event would cost a second kernel wake-up.

#[cfg(not(loom))]
mod epoll;
#[cfg(loom)]
#[path = "modelled_epoll.rs"]
mod epoll;
#[cfg(all(test, loom))]
mod models;
mod slot;
#[cfg(not(loom))]
mod source;
#[cfg(not(loom))]
mod table;

pub(crate) use epoll::Epoll;
pub use slot::{Direction, Edges};
#[cfg(not(loom))]
pub use source::{Source, is_green, pause_until};
#[cfg(not(loom))]
pub(crate) use table::Poller;
