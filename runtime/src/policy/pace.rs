//! Pacing a crowd of new threads while they pile up behind somebody else's lock.
//!
//! A thread that yields or parks through libc is waiting for a lock, and no thread that has yet to start can be the
//! holder. Those would only join the queue, far faster than a kernel starts threads, and some locks pay dearly for each
//! arrival: while parking_lot grows its table, every newcomer locks all of it. So a new thread *pauses* before such a
//! wait, which keeps its CPU from starting others.
//!
//! A pause may be in vain, so it is paid for: each new stack earns a little time, and pauses spend it. A crowd therefore
//! still starts faster than OS threads would, and nothing pauses where stacks are reused.

use super::class::{Class, Kind};
use super::tuning::{MOST_PAUSES, PAUSE, STACKS_PER_PAUSE};
use std::time::Duration;

/// One for each CPU.
#[derive(Default)]
pub struct Pace {
    /// How many new stacks it has made, and has yet to spend.
    savings: u32,
    /// It has made one since the last pause, so the crowd is still growing.
    is_growing: bool,
}

impl Pace {
    pub fn note_new_stack(&mut self) {
        *self = Self { savings: (self.savings + 1).min(MOST_PAUSES * STACKS_PER_PAUSE), is_growing: true };
    }

    /// How long a thread of `class` pauses before it waits, if it does.
    #[inline]
    pub fn pause(&mut self, class: Class) -> Option<Duration> {
        let savings =
            self.savings.checked_sub(STACKS_PER_PAUSE).filter(|_| self.is_growing && class.kind() == Kind::Even)?;
        *self = Self { savings, is_growing: false };
        Some(PAUSE)
    }
}
