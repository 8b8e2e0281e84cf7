//! Whether readers or a writer go next, when both wait for an `RwLock`.
//!
//! The side whose first waiter has the higher priority goes. At equal priority the sides take *turns*. A turn lasts for
//! a millisecond, and after that until the waiters who came before it began have had the lock. So a crowd of readers
//! goes in together, and a crowd of writers pays only once for waiting until the readers have left.
//!
//! The readers' turn also ends when the millisecond is over and the lock falls free. Readers that do not overlap gain
//! nothing by going together, and thousands of them would keep a writer waiting for thousands of switches.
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
}

#[derive(Clone, Copy)]
struct Turn {
    side: Access,
    /// Those who came before this are served even after `ends`.
    began: Arrival,
    ends: Instant,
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

impl Turns {
    pub const NEW: Self = Self { current: None, passes: 0 };
}

/// Chooses among the waiters, of whom there is at least one. No writer holds the lock, and readers do if `is_read`.
pub fn choose(queue: &mut Guard<'_>, is_read: bool) -> Next {
    let next_for = |side| if side == Access::Read { Next::Readers } else { Next::Writer };
    let place = |side| queue.first(side).map(|first| (first.level(), first.arrival()));
    let (reader, writer) = match (place(Access::Read), place(Access::Write)) {
        (Some((read_level, reader)), Some((write_level, writer))) if read_level == write_level => (reader, writer),
        // The readers' turn is not over yet: some who were woken in it may still be on their way.
        (None, _) if is_read && queue.own.current.is_some_and(|turn| turn.side == Access::Read) => return Next::Writer,
        (reader, writer) => {
            queue.own.current = None;
            return if reader.is_some() && (writer.is_none() || reader < writer) {
                Next::Readers
            } else {
                Next::Writer
            };
        }
    };
    let now = Instant::now();
    let side = match queue.own.current {
        Some(turn) if now < turn.ends => return next_for(turn.side),
        Some(Turn { side: Access::Read, began, .. }) if reader < began && is_read => return Next::LateReaders,
        Some(Turn { side: Access::Write, began, .. }) if writer < began => return Next::Writer,
        Some(Turn { side: Access::Read, .. }) => Access::Write,
        Some(Turn { side: Access::Write, .. }) => Access::Read,
        None if reader < writer => Access::Read,
        None => Access::Write,
    };
    queue.own.current = Some(Turn { side, began: queue.next_arrival(), ends: now.plus(TURN) });
    next_for(side)
}

/// Counts a wake that is about to happen. If too many have passed lower waiters, the oldest of those is moved up to the
/// best level, and this returns true so that the caller chooses again.
pub fn promote_if_passed_over(queue: &mut Guard<'_>) -> bool {
    let best = queue.firsts().map(Waiter::level).min().unwrap_or_default();
    let lower = queue.firsts().filter(|waiter| waiter.level() > best).min_by_key(|waiter| waiter.arrival());
    let Some(oldest) = lower.filter(|_| queue.own.passes + 1 == MOST_PASSES) else {
        queue.own.passes = if lower.is_some() { queue.own.passes + 1 } else { 0 };
        return false;
    };
    // A writer is to be handed the lock, because only as its owner does it inherit a priority. If it were only woken, the
    // higher waiters would sleep at a free lock until it had a CPU. A reader inherits nothing either way.
    if oldest.key() == Access::Write {
        oldest.parcel.set(Claim::Starving);
    }
    let (key, level) = (oldest.key(), oldest.level());
    queue.promote(key, level, best);
    queue.own.passes = 0;
    true
}
