//! The hooks that a lock calls, and the list of the locks that each thread holds.
//!
//! They feed the order checker, the statistics and the event rings. While none of those is on, a lock and an unlock
//! each cost one relaxed load and a branch.
//!
//! Invariant: a hook allocates only before its lock is taken, and a hook inside a hook does nothing. So the program's
//! allocator may itself use a watched lock.

pub mod order;
pub mod stats;

use crate::machine::clock::Moment;
use stats::Tally;
use std::cell::{Cell, RefCell};
use std::panic::Location;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed, Ordering::SeqCst, compiler_fence};
use std::{fs::File, io::Write, mem::ManuallyDrop, os::fd::FromRawFd, ptr, time::Duration};

pub type Place = &'static Location<'static>;

#[derive(Clone, Copy)]
pub enum Watcher {
    Order = 1,
    Stats = 2,
    Events = 4,
}

/// ORDERING: Relaxed for both. A thread that sees a change late only watches one lock more or fewer.
static WATCHERS: AtomicU32 = AtomicU32::new(0);
/// Counts the times that watching began. A list from an earlier one has missed releases.
static ERA: AtomicU32 = AtomicU32::new(0);

impl Watcher {
    /// Signal-safe.
    pub fn set(self, on: bool) {
        if !on {
            WATCHERS.fetch_and(!(self as u32), Relaxed);
            return;
        }
        if WATCHERS.load(Relaxed) == 0 {
            ERA.fetch_add(1, Relaxed);
        }
        WATCHERS.fetch_or(self as u32, Relaxed);
    }

    pub fn is_on(self) -> bool {
        WATCHERS.load(Relaxed) & self as u32 != 0
    }
}

/// Whether a lock is to be taken through [`Label::attempt`].
#[inline(always)]
pub fn is_watching() -> bool {
    !cfg!(loom) && WATCHERS.load(Relaxed) != 0
}

/// Marks a label's number as a rank.
const RANKED: u32 = 1 << 31;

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

/// One acquisition.
#[derive(Clone, Copy)]
struct Held {
    /// Only an address: the guard may have been leaked, and the lock dropped.
    label: *const Label,
    made_at: Place,
    number: u32,
    taken_at: Place,
    /// Where to add the time that it is held for, and when that began.
    timed: Option<(&'static Tally, Moment)>,
}

struct Holdings {
    era: u32,
    locks: Vec<Held>,
}

thread_local! {
    static HOLDINGS: RefCell<Holdings> = const { RefCell::new(Holdings { era: 0, locks: Vec::new() }) };
    /// Nanoseconds that the thread has spent parked on watched locks.
    static PARKED: Cell<u64> = const { Cell::new(0) };
}

/// Lends the caller's list, unless the thread is ending or is in a hook already.
fn with_holdings<R>(f: impl FnOnce(&mut Vec<Held>) -> R) -> Option<R> {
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
    pub fn attempt(&self, deadline: Moment) -> Attempt {
        let (checking, taken_at) = (Watcher::Order.is_on(), Location::caller());
        let number = if checking { self.number() } else { self.number.load(Relaxed) };
        let wanted = Held { label: self, made_at: self.made_at(), number, taken_at, timed: None };
        let prepared = with_holdings(|locks| {
            // A masked thread panics rather than wait, and must not wait for a preempted holder of the graph either.
            if checking && deadline == Moment::NEVER && !crate::interrupt::is_disabled() {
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
        if is_watching() { self.attempt(Moment(0)).end(take()) } else { take() }
    }

    /// Call it just before each unlock.
    #[inline(always)]
    pub fn release(&self) {
        if is_watching() {
            self.release_slow();
        }
    }

    #[cold]
    fn release_slow(&self) {
        let held = with_holdings(|locks| Some(locks.remove(locks.iter().rposition(|held| ptr::eq(held.label, self))?)));
        if let Some((tally, since)) = held.flatten().and_then(|held| held.timed) {
            tally.released(Moment::now().since(since));
        }
    }
}

/// One try for a watched lock.
#[must_use = "the lock is not counted until the attempt ends"]
pub struct Attempt {
    wanted: Held,
    /// Whether the thread's list can take the lock without allocating.
    has_room: bool,
    /// When the wait began, and `PARKED` then.
    contended: Option<(Moment, u64)>,
}

impl Attempt {
    /// The lock was not free, and the caller is about to wait.
    pub fn contend(&mut self) {
        self.contended = Some((Moment::now(), PARKED.get()));
    }

    /// Returns `taken`.
    pub fn end(self, taken: bool) -> bool {
        let Held { made_at, taken_at, .. } = self.wanted;
        let tally = stats::tally(taken_at, made_at);
        if let Some((start, parked)) = self.contended {
            let (total, parked) = (Moment::now().since(start), Duration::from_nanos(PARKED.get() - parked));
            tally.inspect(|tally| tally.contended(total.saturating_sub(parked), parked));
            #[cfg(not(loom))]
            crate::sched::events::note_contention(made_at, taken_at, total);
        }
        if taken {
            let timed = tally.inspect(|tally| tally.acquired()).map(|tally| (tally, Moment::now()));
            if self.has_room {
                with_holdings(|locks| locks.push(Held { timed, ..self.wanted }));
            }
        }
        taken
    }
}

/// Times a lock's sleep, until it is dropped. The rest of a wait counts as spinning.
pub struct ParkTimer(Option<Moment>);

impl ParkTimer {
    /// Reads the clock only if locks are being watched.
    #[inline]
    pub fn start() -> Self {
        Self(is_watching().then(Moment::now))
    }
}

impl Drop for ParkTimer {
    #[inline]
    fn drop(&mut self) {
        if let Some(start) = self.0 {
            PARKED.set(PARKED.get() + (Moment::now().0 - start.0));
        }
    }
}

/// Writes a report to stderr without std's lock, which a stuck thread may hold.
pub fn print(report: &str) {
    // SAFETY: the file is never dropped, so it only borrows the descriptor.
    let mut stderr = ManuallyDrop::new(unsafe { File::from_raw_fd(libc::STDERR_FILENO) });
    // There is nowhere left to report a failure.
    let _ = stderr.write_all(report.as_bytes());
}
