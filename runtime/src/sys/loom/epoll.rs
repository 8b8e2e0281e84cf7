//! The kernel's half of the poller, for loom: one word that holds the doorbell and whether the set has an event.

use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicBool, AtomicU32};
use crate::sys::clock::Instant;
use crate::sys::{futex_wait, futex_wake};

const RUNG: u32 = 1;
const EVENT: u32 = 2;

pub struct Epoll {
    open: AtomicBool,
    pending: AtomicU32,
}

impl Epoll {
    pub fn new() -> Self {
        Self { open: AtomicBool::new(false), pending: AtomicU32::new(0) }
    }

    pub fn is_open(&self) -> bool {
        self.open.load(Acquire)
    }

    pub fn open(&self) {
        self.open.store(true, Release);
    }

    pub fn sleep(&self, deadline: Instant) {
        futex_wait(&self.pending, 0, deadline);
        self.pending.fetch_and(!RUNG, Relaxed);
    }

    pub fn ring(&self) {
        self.pending.fetch_or(RUNG, Relaxed);
        futex_wake(&self.pending);
    }

    /// Plays the kernel: a descriptor has become ready.
    pub fn raise(&self) {
        self.pending.fetch_or(EVENT, AcqRel);
        futex_wake(&self.pending);
    }

    /// Takes the event, if there is one.
    pub fn collect(&self) -> bool {
        self.pending.fetch_and(!EVENT, AcqRel) & EVENT != 0
    }
}
