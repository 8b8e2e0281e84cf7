//! The reader-writer lock: one word that names the writer or counts the readers, and the flag `WAKE`, which keeps
//! newcomers out and sends the last holder to the queue. `contend` has the spinning, the parking and the invariant.
//!
//! | From              | To            | Made by                                                                   |
//! |-------------------|---------------|---------------------------------------------------------------------------|
//! | n readers         | n + 1         | a reader                                                                  |
//! | n readers         | n - 1         | a reader, with or without `WAKE`; the last one to leave `WAKE` serves     |
//! | 0 readers         | me            | a writer                                                                  |
//! | me                | 0, or 1       | the writer as it leaves, or downgrades; with `WAKE`, under the guard      |
//! | any               | with `WAKE`   | `serve`, under the guard, when the first waiter cannot go on              |
//! | 0 readers, `WAKE` | 0, or a heir  | `serve`, which wakes the first waiter, a writer                           |
//! | n readers, `WAKE` | n, or n + k   | `serve`, which wakes the k readers at the front                           |
//!
//! Neither side starves: both wait in one queue, a writer at its front keeps new readers out, and a waiter that has lost
//! for a millisecond is handed the lock. Higher priorities pass lower ones, but only so many times.
//!
//! Rejected: granting the lock to every woken reader, as illumos does. The next writer must then wait until each of
//! them has had a CPU, and all the others queue behind it.

use crate::contend::{Contended, WAKE};
use crate::patience::{HANDED_OVER, RETRY, STARVING, is_starving};
use setpark_runtime::internal::atomic::Ordering::{Acquire, Relaxed, Release};
use setpark_runtime::internal::{Instant, Label, Owner, Reason, Turnstile, TurnstileGuard, Waiter};
use setpark_runtime::internal::{current_owner, probes_enabled};
use std::sync::atomic::AtomicU8;

const SHARED: u64 = Turnstile::SHARED;
/// The count has 60 bits, so even leaked guards cannot overflow it.
const READER: u64 = 1 << Owner::FLAG_BITS;

/// Waiters' tags.
const WRITING: usize = 0;
const READING: usize = 2;

fn is_reader(waiter: &Waiter) -> bool {
    waiter.tag() & READING != 0
}

/// How often in a row waiters are woken past one of lower priority before that goes to the front.
const PASSES: u8 = 200;

/// The count is of those passes, and is under the queue's guard.
pub struct RawRwLock(Turnstile, AtomicU8);

// ORDERING: every take is Acquire and every release is Release, which carries the guarded data. A failure reads none,
// so it is Relaxed.

impl RawRwLock {
    setpark_runtime::const_unless_loom! {
        pub fn new() -> Self {
            Self(Turnstile::new(Self::FREE), AtomicU8::new(0))
        }
    }

    #[inline]
    pub fn try_read(&self) -> bool {
        let join = |word| (word & (SHARED | WAKE) == SHARED).then(|| word + READER);
        self.0.word.fetch_update(Acquire, Relaxed, join).is_ok()
    }

    #[inline]
    pub fn try_write(&self) -> bool {
        self.0.word.compare_exchange(Self::FREE, current_owner().0, Acquire, Relaxed).is_ok()
    }

    /// False if `deadline` came first.
    #[inline]
    #[track_caller]
    pub fn read(&self, label: &Label, deadline: impl FnOnce() -> Instant) -> bool {
        (!probes_enabled() && self.try_read()) || self.read_slow(label, deadline())
    }

    /// False if `deadline` came first.
    #[inline]
    #[track_caller]
    pub fn write(&self, label: &Label, deadline: impl FnOnce() -> Instant) -> bool {
        (!probes_enabled() && self.try_write()) || self.write_slow(label, deadline())
    }

    #[cold]
    #[track_caller]
    fn read_slow(&self, label: &Label, deadline: Instant) -> bool {
        self.acquire(Reason::RwLock, label, READING, deadline, |_| self.try_read())
    }

    #[cold]
    #[track_caller]
    fn write_slow(&self, label: &Label, deadline: Instant) -> bool {
        self.acquire(Reason::RwLock, label, WRITING, deadline, |word| word == Self::FREE && self.try_write())
    }

    /// # Safety
    /// The caller holds the lock for reading.
    #[inline]
    pub unsafe fn unlock_read(&self) {
        if self.0.word.fetch_sub(READER, Release) == SHARED | READER | WAKE {
            self.last_reader_slow();
        }
    }

    #[cold]
    fn last_reader_slow(&self) {
        self.visit_queue(|_| ());
    }

    /// Stops writing, and goes on as a reader if `downgrade`.
    ///
    /// # Safety
    /// The caller holds the lock for writing.
    #[inline]
    pub unsafe fn unlock_write(&self, downgrade: bool) {
        let remaining = Self::FREE + u64::from(downgrade) * READER;
        if self.0.word.compare_exchange(current_owner().0, remaining, Release, Relaxed).is_err() {
            self.release_slow(remaining);
        }
    }

    /// Wakes the readers at the front. No writer holds the lock, and `WAKE` keeps it so.
    fn admit_readers(&self, queue: &mut TurnstileGuard<'_>, hand_over: bool) {
        let count = queue.iter().take_while(|waiter| is_reader(waiter)).count();
        // ORDERING: Relaxed. A change continues the last release, and the wake carries what `serve` acquired.
        if hand_over {
            self.0.word.fetch_add(count as u64 * READER, Relaxed);
        }
        if !hand_over || count == queue.len() {
            self.0.word.fetch_and(!WAKE, Relaxed);
        }
        queue.wake_where(count, if hand_over { HANDED_OVER } else { RETRY }, |_| true);
    }
}

impl Contended for RawRwLock {
    const FREE: u64 = SHARED;

    #[inline]
    fn turnstile(&self) -> &Turnstile {
        &self.0
    }

    fn serve(&self, queue: &mut TurnstileGuard<'_>) -> bool {
        let Some((reads, starving)) = queue.iter().next().map(|first| (is_reader(first), is_starving(first))) else {
            // The last waiter has given up, and must not keep readers out. An owner keeps the flag until it leaves.
            let _ = self.0.word.fetch_update(Relaxed, Relaxed, |word| (word & SHARED != 0).then_some(word & !WAKE));
            return false;
        };
        let word = self.0.word.fetch_or(WAKE, Acquire) & !WAKE;
        let may_go = if reads { word & SHARED != 0 } else { word == Self::FREE };
        if !may_go {
            return false;
        }
        let passes = if queue.has_several_levels() { self.1.load(Relaxed) + 1 } else { 0 };
        self.1.store(passes % PASSES, Relaxed);
        if passes == PASSES {
            // A writer is handed the lock, and with it a loan. Only woken, it would keep its low level, and the higher
            // waiters would sleep at a free lock until it had a CPU. A reader gets no loan either way.
            queue.promote_oldest(|waiter| if is_reader(waiter) { waiter.tag() } else { waiter.tag() | STARVING });
            return self.serve(queue);
        }
        if reads {
            self.admit_readers(queue, starving);
        }
        !reads && self.offer_to_first(queue)
    }
}
