//! How the runtime's own kernel threads sleep until they are needed.
//!
//! Invariant: a ring is never lost. If the sleeper is awake, its next `wait` returns at once.

use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{Instant, futex_wait, futex_wake};

const QUIET: u32 = 0;
const RUNG: u32 = 1;
const SLEEPING: u32 = 2;

/// Any thread rings; one waits.
#[derive(Default)]
pub struct Bell(AtomicU32);

impl Bell {
    crate::const_unless_loom! {
        pub fn new() -> Self {
            Self(AtomicU32::new(QUIET))
        }
    }

    /// Signal-safe.
    pub fn ring(&self) {
        // ORDERING: Release pairs with the Acquire in `wait`, and carries the reason for ringing.
        if self.0.swap(RUNG, Release) == SLEEPING {
            futex_wake(&self.0);
        }
    }

    /// Blocks the kernel thread. It may return early, so the caller looks again at what it waits for.
    pub fn wait(&self, deadline: Instant) {
        // ORDERING: Relaxed, as the swap below acquires.
        if self.0.compare_exchange(QUIET, SLEEPING, Relaxed, Relaxed).is_ok() {
            futex_wait(&self.0, SLEEPING, deadline);
        }
        self.0.swap(QUIET, Acquire);
    }
}
