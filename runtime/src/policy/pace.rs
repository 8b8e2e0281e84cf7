//! Pacing a crowd of new threads while they pile up behind somebody else's lock.
//!
//! A thread that yields or parks through libc may be waiting for a lock. Threads that have yet to start do not hold it.
//! They would only join its queue, far faster than a kernel starts threads, and some locks pay dearly for each arrival:
//! while parking_lot grows its table, every newcomer locks all of it. So a new thread *pauses* before such a wait, which
//! keeps its CPU from starting others. Any thread in the lane of new ones counts as new.
//!
//! A pause may be in vain, so it is paid for: each new stack earns a little time, pauses spend it, and what is left lapses
//! once the crowd stops growing. So a crowd still starts faster than OS threads would, and reused stacks cause no pause.

use super::class::{Class, Kind};
use super::tuning::{MOST_PAUSES, PAUSE, PAUSES_LAPSE, STACKS_PER_PAUSE};
use crate::sys::Instant;
use std::time::Duration;

/// One for each CPU.
#[derive(Default)]
pub struct Pace {
    /// How many new stacks it has made, and has yet to spend.
    savings: u32,
    last_stack_at: Instant,
    /// It has made one since the last pause, so the crowd is still growing.
    is_growing: bool,
}

impl Pace {
    pub fn note_new_stack(&mut self, now: Instant) {
        let kept = if now.since(self.last_stack_at) < PAUSES_LAPSE { self.savings } else { 0 };
        *self = Self { savings: (kept + 1).min(MOST_PAUSES * STACKS_PER_PAUSE), last_stack_at: now, is_growing: true };
    }

    /// How long a thread of `class` pauses before it waits, if it does.
    #[inline]
    pub fn pause(&mut self, class: Class) -> Option<Duration> {
        let savings =
            self.savings.checked_sub(STACKS_PER_PAUSE).filter(|_| self.is_growing && class.kind() == Kind::Even)?;
        (self.savings, self.is_growing) = (savings, false);
        Some(PAUSE)
    }
}
