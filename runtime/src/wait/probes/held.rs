//! The list of the locks that a thread holds.

use super::enabled::{ERA, Place};
use super::stats::Tally;
use crate::sys::Instant;
use std::cell::RefCell;
use std::sync::atomic::{Ordering::Relaxed, Ordering::SeqCst, compiler_fence};

/// Marks a label's number as a rank.
pub const RANKED: u32 = 1 << 31;

/// One acquisition.
#[derive(Clone, Copy)]
pub struct HeldLock {
    /// The address of its label. It is only compared: the guard may have been leaked, and the lock dropped.
    pub label: usize,
    pub made_at: Place,
    pub number: u32,
    pub taken_at: Place,
    /// Where to add the time that it is held for, and when that began.
    pub timed: Option<(&'static Tally, Instant)>,
}

struct Holdings {
    era: u32,
    locks: Vec<HeldLock>,
}

thread_local! {
    static HOLDINGS: RefCell<Holdings> = const { RefCell::new(Holdings { era: 0, locks: Vec::new() }) };
}

/// Lends the caller's list, unless the thread is ending or is inside a probe already.
pub fn with_holdings<R>(f: impl FnOnce(&mut Vec<HeldLock>) -> R) -> Option<R> {
    let lend = |holdings: &RefCell<Holdings>| {
        let (mut holdings, era) = (holdings.try_borrow_mut().ok()?, ERA.load(Relaxed));
        // An alarm's handler can come at any instruction, and must find the list borrowed for as long as it changes.
        compiler_fence(SeqCst);
        if holdings.era != era {
            holdings.era = era;
            holdings.locks.clear();
        }
        let result = f(&mut holdings.locks);
        compiler_fence(SeqCst);
        Some(result)
    };
    HOLDINGS.try_with(lend).ok().flatten()
}
