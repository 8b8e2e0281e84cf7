//! Whether readers or a writer go next, when both wait for an `RwLock`.
//!
//! The side whose first waiter has the higher priority goes. At equal priority the sides take *turns* of a millisecond,
//! or less if one side runs out of waiters. Two rules stretch a turn where the lock is held for long:
//!
//! - Readers who were waiting when their turn began may join late, for as long as the lock stays held. So a crowd of
//!   slow readers goes in together, while a crowd of quick ones cannot keep a writer waiting for thousands of switches.
//! - The writers' turn starts once the readers have left, and is at least as long as that took. So a crowd of writers
//!   shares that wait.
//!
//! Rejected: one queue in order of arrival. With one write in ten, only ten readers would ever share the lock.

use crate::starvation::{Claim, STARVES_AFTER};
use setpark_runtime::internal::{Arrival, Instant, TurnstileGuard, Waiter};
use std::time::Duration;

/// The least time for a turn. In less, the switches between turns would cost more than the work done in them.
const TURN: Duration = STARVES_AFTER;

/// How often in a row waiters are woken past one of lower priority before that one joins them.
const MOST_PASSES: u8 = 200;

/// What a waiter wants: its key in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Read,
    Write,
}

type Guard<'a> = TurnstileGuard<'a, Turns, Access, Claim>;

/// Kept under the queue's guard.
pub struct Turns {
    /// `None` unless both sides wait at one priority.
    current: Option<Turn>,
    passes: u8,
    /// For each side, the level of a waiter that has been woken and has yet to come back to the queue.
    on_its_way: [Option<u8>; 2],
}

#[derive(Clone, Copy)]
enum Turn {
    Readers {
        began: Arrival,
        ends: Instant,
    },
    /// The writers' turn has come, but readers still hold the lock.
    Draining {
        since: Instant,
    },
    Writers {
        ends: Instant,
    },
}

/// Who goes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Readers, and any running thread may compete with them.
    Readers,
    /// Only readers who are overdue. They keep their turn for as long as they keep the lock held.
    LateReaders,
    Writer,
}

impl Default for Turns {
    fn default() -> Self {
        Self::NEW
    }
}

impl Turns {
    pub const NEW: Self = Self { current: None, passes: 0, on_its_way: [None; 2] };

    /// Whether a waiter of `side` is on its way whose priority is at least `level`.
    fn is_on_its_way(&self, side: Access, level: u8) -> bool {
        self.on_its_way[side as usize].is_some_and(|other| other <= level)
    }

    pub fn came_back(&mut self, side: Access) {
        self.on_its_way[side as usize] = None;
    }
}

/// Whether the caller should wake the first waiter of `side`, which it then must do. It should not if another of that
/// side, with at least the same priority, is on its way already.
pub fn should_wake(queue: &mut Guard<'_>, side: Access) -> bool {
    let level = queue.first_waiter(side).map(Waiter::level).filter(|&level| !queue.own.is_on_its_way(side, level));
    if level.is_some() {
        queue.own.on_its_way[side as usize] = level;
    }
    level.is_some()
}

/// Chooses among the waiters, of whom there is at least one. No writer holds the lock, and readers do if `is_read`.
pub fn choose(queue: &mut Guard<'_>, is_read: bool) -> Next {
    let place = |side| queue.first_waiter(side).map(|first| (first.level(), first.arrival()));
    let (reader, writer) = match (place(Access::Read), place(Access::Write)) {
        (Some((read_level, reader)), Some((write_level, writer))) if read_level == write_level => (reader, writer),
        // The readers' turn is not over yet: some who were woken in it may still be on their way.
        (None, _) if is_read && matches!(queue.own.current, Some(Turn::Readers { .. })) => return Next::Writer,
        // Likewise the last writer may be on its way. A reader woken now would take both the lock and the CPU from it.
        (Some((level, _)), None) if !is_read && queue.own.is_on_its_way(Access::Write, level) => return Next::Writer,
        (reader, writer) => {
            queue.own.current = None;
            return if reader.is_some() && (writer.is_none() || reader < writer) {
                Next::Readers
            } else {
                Next::Writer
            };
        }
    };
    let (now, current) = (Instant::now(), queue.own.current);
    let mut readers_turn = || Turn::Readers { began: queue.next_arrival(), ends: now.plus(TURN) };
    let writers_turn = |since| match is_read {
        true => Turn::Draining { since },
        false => Turn::Writers { ends: now.plus(now.since(since).max(TURN)) },
    };
    let turn = match current {
        Some(turn @ (Turn::Readers { ends, .. } | Turn::Writers { ends })) if now < ends => turn,
        Some(Turn::Readers { began, .. }) if reader < began && is_read => return Next::LateReaders,
        Some(Turn::Readers { .. }) => writers_turn(now),
        Some(Turn::Draining { since }) => writers_turn(since),
        Some(Turn::Writers { .. }) => readers_turn(),
        None if reader < writer => readers_turn(),
        None => writers_turn(now),
    };
    queue.own.current = Some(turn);
    if matches!(turn, Turn::Readers { .. }) { Next::Readers } else { Next::Writer }
}

/// Counts a wake that is about to happen. If too many have passed lower waiters, the oldest of those is moved up to the
/// best level, and this returns true so that the caller chooses again.
pub fn promote_if_passed_over(queue: &mut Guard<'_>) -> bool {
    let best = queue.first_waiters().map(Waiter::level).min().unwrap_or_default();
    let lower = queue.first_waiters().filter(|waiter| waiter.level() > best).min_by_key(|waiter| waiter.arrival());
    let Some(oldest) = lower.filter(|_| queue.own.passes + 1 == MOST_PASSES) else {
        queue.own.passes = if lower.is_some() { queue.own.passes + 1 } else { 0 };
        return false;
    };
    // A writer is to be handed the lock, because only as its owner does it inherit a priority. If it were only woken,
    // the higher waiters would sleep at a free lock until it had a CPU. A reader inherits nothing either way.
    if oldest.key() == Access::Write {
        oldest.parcel.set(Claim::Starving);
    }
    let (key, level) = (oldest.key(), oldest.level());
    queue.promote_waiter(key, level, best);
    queue.own.passes = 0;
    true
}
