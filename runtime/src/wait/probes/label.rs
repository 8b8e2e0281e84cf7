//! The probes that a lock calls as it is taken and released.

use super::enabled::{Place, Probe, probes_enabled};
use super::held::{HeldLock, RANKED, with_holdings};
use super::{order, stats};
use crate::sched;
use crate::sys::Instant;
use crate::task::Context;
use std::cell::Cell;
use std::panic::Location;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{ptr, time::Duration};

/// Aligned to four bytes, so that a label and a poison flag share two words.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Packed(Place);

/// What reports know a lock by.
pub struct Label {
    made_at: Packed,
    /// `RANKED` and a rank; or else zero until the order checker gives it a serial number.
    number: AtomicU32,
}

thread_local! {
    /// Nanoseconds that the thread has spent parked on locks while probes were on.
    static PARKED: Cell<u64> = const { Cell::new(0) };
}

impl Label {
    /// The label of a lock that the caller makes.
    #[inline]
    #[track_caller]
    pub const fn here() -> Self {
        Self { made_at: Packed(Location::caller()), number: AtomicU32::new(0) }
    }

    /// As `here`, with a rank among the locks made at that place.
    #[inline]
    #[track_caller]
    pub const fn ranked(rank: u32) -> Self {
        assert!(rank < RANKED, "a lock's rank is too large: it must be below 2^31");
        Self { made_at: Packed(Location::caller()), number: AtomicU32::new(RANKED | rank) }
    }

    /// Where the lock was made.
    #[inline]
    pub fn made_at(&self) -> Place {
        self.made_at.0
    }

    /// Begins an attempt to take the lock. Only one without a deadline can deadlock, and has its order checked.
    #[track_caller]
    pub fn attempt(&self, deadline: Instant) -> Attempt {
        let (checking, taken_at) = (Probe::Order.is_on(), Location::caller());
        let number = if checking { self.number() } else { self.number.load(Relaxed) };
        let wanted =
            HeldLock { label: ptr::from_ref(self).addr(), made_at: self.made_at(), number, taken_at, timed: None };
        let prepared = with_holdings(|locks| {
            // A masked thread panics rather than wait, and must not wait for a preempted holder of the graph either.
            if checking && deadline == Instant::NEVER && Context::of_caller() != Context::Masked {
                order::check(locks, &wanted);
            }
            locks.reserve(1);
        });
        Attempt { wanted, has_room: prepared.is_some(), contended: None }
    }

    /// The rank, or a serial number that moves with the lock. An address could pass to another lock.
    fn number(&self) -> u32 {
        // ORDERING: Relaxed, as a number need only differ from others.
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let serial = || NEXT.fetch_add(1, Relaxed) % (RANKED - 1) + 1;
        let _ = self.number.fetch_update(Relaxed, Relaxed, |number| (number == 0).then(serial));
        self.number.load(Relaxed)
    }

    /// Reports a `try_lock`, and says whether `take` took the lock.
    #[inline(always)]
    #[track_caller]
    pub fn try_with(&self, take: impl FnOnce() -> bool) -> bool {
        if probes_enabled() { self.attempt(Instant(0)).end(take()) } else { take() }
    }

    /// Call it just before each unlock.
    #[inline(always)]
    pub fn release(&self) {
        if probes_enabled() {
            self.release_slow();
        }
    }

    #[cold]
    fn release_slow(&self) {
        let held = with_holdings(|locks| {
            Some(locks.remove(locks.iter().rposition(|held| held.label == ptr::from_ref(self).addr())?))
        });
        if let Some((tally, since)) = held.flatten().and_then(|held| held.timed) {
            tally.released(Instant::now().since(since));
        }
    }
}

/// One try for a lock while probes are on.
#[must_use = "the lock is not counted until the attempt ends"]
pub struct Attempt {
    wanted: HeldLock,
    /// Whether the thread's list can take the lock without allocating.
    has_room: bool,
    /// When the wait began, and `PARKED` then.
    contended: Option<(Instant, u64)>,
}

impl Attempt {
    /// The lock was not free, and the caller is about to wait.
    pub fn contend(&mut self) {
        self.contended = Some((Instant::now(), PARKED.get()));
    }

    /// Returns `taken`.
    pub fn end(self, taken: bool) -> bool {
        let HeldLock { made_at, taken_at, .. } = self.wanted;
        let tally = stats::tally(taken_at, made_at);
        if let Some((start, parked)) = self.contended {
            let (total, parked) = (Instant::now().since(start), Duration::from_nanos(PARKED.get() - parked));
            tally.inspect(|tally| tally.contended(total.saturating_sub(parked), parked));
            sched::note_contention(made_at, taken_at, total);
        }
        if taken {
            let timed = tally.inspect(|tally| tally.acquired()).map(|tally| (tally, Instant::now()));
            if self.has_room {
                with_holdings(|locks| locks.push(HeldLock { timed, ..self.wanted }));
            }
        }
        taken
    }
}

/// Times a lock's sleep, until it is dropped. The rest of a wait counts as spinning.
pub struct ParkTimer(Option<Instant>);

impl ParkTimer {
    /// Reads the clock only if probes are on.
    #[inline]
    pub fn start() -> Self {
        Self(probes_enabled().then(Instant::now))
    }
}

impl Drop for ParkTimer {
    #[inline]
    fn drop(&mut self) {
        if let Some(start) = self.0 {
            PARKED.set(PARKED.get() + (Instant::now().0 - start.0));
        }
    }
}
