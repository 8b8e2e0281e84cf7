//! The reader-writer lock: one word that names the writer or counts the readers, and the flag `WAKE`, which keeps
//! newcomers out and sends the last holder to the queue. `contend` has the spinning, the parking and the invariant.
//!
//! | From              | To                | Made by                                                               |
//! |-------------------|-------------------|-----------------------------------------------------------------------|
//! | n readers         | n + 1             | a reader                                                              |
//! | n readers         | n - 1             | a reader, with or without `WAKE`; the last one to leave `WAKE` serves |
//! | free              | me                | a writer                                                              |
//! | me                | free, or 1 reader | the writer as it leaves, or downgrades; with `WAKE`, under the guard  |
//! | any               | with `WAKE`       | `serve`, under the guard                                              |
//! | free, `WAKE`      | free, or an heir  | `serve`, which wakes the first writer                                 |
//! | n readers, `WAKE` | n, or n + 1       | `serve`, which wakes the first reader                                |
//!
//! Neither side starves: a waiting writer keeps new readers out, `turns` lets the sides alternate, and a waiter that
//! has lost for a millisecond is handed the lock.
//!
//! Each side has at most one woken thread on its way at each priority, and a reader that gets in wakes the next. So a
//! crowd of readers is soon in if the lock stays open, and stays asleep if a writer gets there first.
//!
//! Rejected: granting the lock to every waiting reader, as illumos does. The next writer must then wait until each of
//! them has had a CPU, and all the others queue behind it. Waking several to compete ends the same way: they lose
//! together, starve together, and then must all be granted the lock.

use super::turns::{self, Access, Next, Turns};
use crate::contend::{Contended, Guard, WAKE};
use crate::starvation::{Claim, grant, is_starving};
use setpark_runtime::internal::atomic::Ordering::{Acquire, Relaxed, Release};
use setpark_runtime::internal::{Instant, Label, LockWord, Owner, Reason, Turnstile, current_owner, probes_enabled};

const SHARED: u64 = LockWord::SHARED;
/// No readers and no writer.
const FREE: u64 = SHARED;
/// Free, but only for a writer, one of whom has been woken. It keeps readers from cutting into the writers' turn.
const FREE_TO_WRITE: u64 = 0;
/// The count has 60 bits, so even leaked guards cannot overflow it.
const READER: u64 = 1 << Owner::FLAG_BITS;

pub struct RawRwLock(Turnstile<Turns, Access, Claim>);

// ORDERING: every take is Acquire and every release is Release, which carries the guarded data. A failure reads none,
// so it is Relaxed.

impl RawRwLock {
    setpark_runtime::const_unless_loom! {
        pub fn new() -> Self {
            Self(Turnstile::new(FREE, Turns::NEW))
        }
    }

    #[inline]
    pub fn try_read(&self) -> bool {
        // A load before the exchange would fetch the cache line twice: once to share it, and once to own it.
        self.join_readers(FREE)
    }

    /// Adds the caller to the readers, if the lock is open to them. `word` is a guess at the word.
    #[inline]
    fn join_readers(&self, mut word: u64) -> bool {
        while word & (SHARED | WAKE) == SHARED {
            match self.0.word.compare_exchange(word, word + READER, Acquire, Relaxed) {
                Ok(_) => return true,
                Err(actual) => word = actual,
            }
        }
        false
    }

    #[inline]
    pub fn try_write(&self) -> bool {
        let take = |free| self.0.word.compare_exchange(free, current_owner().0, Acquire, Relaxed);
        take(FREE).err().is_none_or(|word| word == FREE_TO_WRITE && take(word).is_ok())
    }

    /// False if `deadline` came first.
    #[inline]
    #[track_caller]
    pub fn read(&self, label: &Label, deadline: impl FnOnce() -> Instant) -> bool {
        (!probes_enabled() && self.try_read()) || self.lock_slow(Access::Read, label, deadline())
    }

    /// False if `deadline` came first.
    #[inline]
    #[track_caller]
    pub fn write(&self, label: &Label, deadline: impl FnOnce() -> Instant) -> bool {
        (!probes_enabled() && self.try_write()) || self.lock_slow(Access::Write, label, deadline())
    }

    #[cold]
    #[track_caller]
    fn lock_slow(&self, access: Access, label: &Label, deadline: Instant) -> bool {
        self.acquire(access, label, deadline)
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
        let remaining = FREE + u64::from(downgrade) * READER;
        if self.0.word.compare_exchange(current_owner().0, remaining, Release, Relaxed).is_err() {
            self.release_slow(remaining);
        }
    }

    /// Wakes whoever goes next. No writer holds the lock, and `WAKE` keeps it so. True if it made a writer the owner.
    fn wake_next(&self, queue: &mut Guard<'_, Self>, is_read: bool) -> bool {
        match turns::choose(queue, is_read) {
            Next::Writer if is_read => false,
            _ if turns::promote_if_passed_over(queue) => self.wake_next(queue, is_read),
            Next::Writer => self.admit_writer(queue),
            readers => {
                self.admit_reader(queue, readers);
                false
            }
        }
    }

    fn admit_writer(&self, queue: &mut Guard<'_, Self>) -> bool {
        let free = if queue.first_waiter(Access::Read).is_some() { FREE_TO_WRITE } else { FREE };
        if turns::should_wake(queue, Access::Write) {
            return self.offer_to_first(queue, Access::Write, free);
        }
        self.0.word.store(free, Release);
        false
    }

    /// ORDERING: Relaxed. A change continues the last release, and the wake carries what `serve` acquired.
    fn admit_reader(&self, queue: &mut Guard<'_, Self>, next: Next) {
        let wakes = turns::should_wake(queue, Access::Read);
        let grants = wakes && queue.first_waiter(Access::Read).is_some_and(is_starving);
        // A late reader finds `WAKE` still set and queues again. By then it is starving, so it is granted the lock.
        let (added, cleared) = (if grants { READER } else { 0 }, if next == Next::LateReaders { 0 } else { WAKE });
        let _ = self.0.word.fetch_update(Relaxed, Relaxed, |word| Some(((word | SHARED) + added) & !cleared));
        if grants {
            grant(queue, Access::Read);
        } else if wakes {
            queue.wake_first(Access::Read);
        }
    }
}

impl Contended for RawRwLock {
    type State = Turns;
    type Key = Access;

    const KIND: Reason = Reason::RwLock;

    #[inline]
    fn turnstile(&self) -> &Turnstile<Turns, Access, Claim> {
        &self.0
    }

    #[inline]
    fn try_take(&self, access: Access, word: u64) -> bool {
        match access {
            Access::Read => self.join_readers(word),
            Access::Write => matches!(word, FREE | FREE_TO_WRITE) && self.try_write(),
        }
    }

    fn serve(&self, queue: &mut Guard<'_, Self>) -> bool {
        if queue.is_empty() {
            // The last waiter has given up, and must not keep readers out. An owner keeps the flag until it leaves.
            let open = |word| LockWord::owner_in(word).is_none().then_some((word | SHARED) & !WAKE);
            let _ = self.0.word.fetch_update(Relaxed, Relaxed, open);
            false
        } else {
            let word = self.0.word.fetch_or(WAKE, Acquire);
            LockWord::owner_in(word).is_none() && self.wake_next(queue, word >= READER)
        }
    }

    #[inline]
    fn came_back(queue: &mut Guard<'_, Self>, access: Access) {
        queue.own.came_back(access);
    }
}
