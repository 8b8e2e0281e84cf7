//! The part of a worker that other kernel threads see.

use super::bell::Bell;
use crate::sys::Cell;
use crate::task::list::{Links, Node};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

/// A count with one writer at a time. ORDERING: Release and Acquire, so that a thread's spawn is seen before its exit.
#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Acquire)
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.0.store(value, Release);
    }

    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.set(self.get() + amount);
    }
}

/// What a spare is woken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// It has been given the seat of this CPU.
    Hold(usize),
    /// It is to run this CPU's urgent threads, while the seat's holder goes on computing.
    Errand(usize),
}

/// A status is never freed. A later worker of the same scheduler reuses it, and adds to its counts.
#[derive(Default)]
#[repr(align(128))]
pub struct Status {
    pub switches: Count,
    pub preemptions: Count,
    pub steals: Count,
    pub spawned: Count,
    pub exited: Count,
    /// The running thread is masked by the program.
    pub held: AtomicBool,
    pub on_errand: AtomicBool,
    /// The kernel thread's id, or zero if no worker has this status.
    pub tid: AtomicI32,
    /// The status that the scheduler made before this one.
    pub older: Option<&'static Status>,
    /// What the worker sleeps on while it is a spare.
    pub(super) bell: Bell,
    // These three are under the lock of `Spares`.
    links: Links<Status>,
    pub(super) listed: Cell<bool>,
    pub(super) order: Cell<Option<Order>>,
}

// SAFETY: the cells are under the lock of `Spares`.
unsafe impl Sync for Status {}

impl Node for Status {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Status {
    pub fn new(older: Option<&'static Status>) -> Self {
        Self { older, ..Self::default() }
    }

    /// ORDERING: Relaxed, as joining the spares publishes it.
    #[inline(always)]
    pub fn tid(&self) -> i32 {
        self.tid.load(Relaxed)
    }
}
