//! Which probes are on.

use crate::sys;
use std::panic::Location;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub type Place = &'static Location<'static>;

#[derive(Clone, Copy)]
pub enum Probe {
    Order = 1,
    Stats = 2,
    Events = 4,
}

/// ORDERING: Release in `set` and Acquire in `is_on` carry `ERA`, so that no probe trusts an old list of held locks.
/// The rest is Relaxed: a thread that sees a change late only probes one lock more or fewer.
static ENABLED: AtomicU32 = AtomicU32::new(0);
/// Counts the times that probing began. A list from an earlier one has missed releases.
pub static ERA: AtomicU32 = AtomicU32::new(0);

impl Probe {
    /// Signal-safe.
    pub fn set(self, on: bool) {
        if !on {
            ENABLED.fetch_and(!(self as u32), Relaxed);
            return;
        }
        if ENABLED.load(Relaxed) == 0 {
            ERA.fetch_add(1, Relaxed);
        }
        ENABLED.fetch_or(self as u32, Release);
    }

    pub fn is_on(self) -> bool {
        ENABLED.load(Acquire) & self as u32 != 0
    }
}

/// Whether a lock is to be taken through `Label::attempt`.
#[inline(always)]
pub fn probes_enabled() -> bool {
    !sys::MODELLED && ENABLED.load(Relaxed) != 0
}
