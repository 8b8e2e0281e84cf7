//! CPUs with nothing to run, and how new work wakes them.
//!
//! An idle CPU is *searching* other queues, *napping* for under a millisecond, or *asleep*. It naps when the others
//! are busy but keeping up, so that their wakers need not pay for a system call to keep it informed.
//!
//! Invariant: while a thread waits in a queue and a CPU is idle, some idle CPU is searching, napping or being woken.
//!
//! A pusher queues its thread, then reads the counts. A CPU changes the counts, then takes a last look at every queue
//! *under its guard*. The guard orders the two, so either the look finds the thread or the pusher finds the sleeper,
//! and the pusher needs no fence of its own.
//!
//! Once the runtime has an epoll set, one resting CPU *watches* it: that CPU sleeps on the set and not on its bed, and
//! its waker rings the set's doorbell. A CPU that finds the watch taken can rely on the watcher, which will either rest
//! and take it again, or get busy and so rouse the monitor.

use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicBool, AtomicU32, AtomicU64};
use crate::sys::{Epoll, Instant, futex_wait, futex_wake};

/// The states of a bed. A waker changes `Napping` or `Asleep` to `Up`, and does the sleeper's counting for it.
const UP: u32 = 0;
const NAPPING: u32 = 1;
const ASLEEP: u32 = 2;
/// Added to either by the CPU that watches the epoll set.
const WATCHING: u32 = 4;

/// Three counts in one word, so that all changes to them fall in one order.
#[derive(Clone, Copy)]
struct Counts(u64);

impl Counts {
    /// A woken CPU can stop searching before its waker has counted it, so this count may dip below zero.
    const SEARCHER: u64 = 1 << 48;

    fn of(state: u32) -> u64 {
        if state & NAPPING != 0 { 1 } else { 1 << 24 }
    }

    fn searching(self) -> i16 {
        (self.0 >> 48) as i16
    }

    fn napping(self) -> bool {
        self.0 & 0xff_ffff != 0
    }

    fn resting(self) -> bool {
        self.0 & (Self::SEARCHER - 1) != 0
    }
}

/// How soon an idle CPU should look at new work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// The pusher's own CPU will probably run it shortly, so the end of a nap is soon enough.
    Low,
    High,
}

#[repr(align(128))]
struct Bed(AtomicU32);

#[repr(align(128))]
pub struct Idlers {
    counts: AtomicU64,
    beds: Box<[Bed]>,
    pub epoll: Epoll,
    /// Held by the one CPU that may sleep on `epoll`.
    polling: AtomicBool,
}

// ORDERING: changes to the counts are AcqRel, so that a CPU that leaves the last look to another passes on what it has
// seen. A pusher's reads are Relaxed, and ordered by the queue's guard as above.

impl Idlers {
    pub fn new(cpus: usize) -> Self {
        let beds = (0..cpus).map(|_| Bed(AtomicU32::new(UP))).collect();
        Self { counts: AtomicU64::new(0), beds, epoll: Epoll::new(), polling: AtomicBool::new(false) }
    }

    fn add(&self, change: u64) -> Counts {
        Counts(self.counts.fetch_add(change, AcqRel).wrapping_add(change))
    }

    /// Whether some CPU has nothing to run.
    pub fn any(&self) -> bool {
        self.counts.load(Relaxed) != 0
    }

    /// Whether a resting CPU was watching the epoll set a moment ago.
    pub fn is_polling(&self) -> bool {
        // ORDERING: Relaxed, as whoever is told yes asks again later.
        self.polling.load(Relaxed)
    }

    pub fn searching(&self) -> usize {
        Counts(self.counts.load(Relaxed)).searching().max(0) as usize
    }

    /// Call it after pushing a thread to CPU `near`.
    #[inline(always)]
    pub fn notify(&self, near: usize, urgency: Urgency) {
        let counts = Counts(self.counts.load(Relaxed));
        if counts.resting() && counts.searching() <= 0 && (urgency == Urgency::High || !counts.napping()) {
            self.notify_slow(near);
        }
    }

    #[cold]
    fn notify_slow(&self, near: usize) {
        // If every bed is empty, all have got up since the counts were read, and will search.
        let _ = (near..self.beds.len()).chain(0..near).any(|cpu| self.wake(cpu));
    }

    /// Sets CPU `cpu` searching, if it was resting.
    pub fn wake(&self, cpu: usize) -> bool {
        let bed = &self.beds[cpu].0;
        let state = if bed.load(Relaxed) == UP { UP } else { self.get_up(bed) };
        if state & WATCHING != 0 {
            self.epoll.ring();
        } else if state != UP {
            futex_wake(bed);
        }
        state != UP
    }

    /// Empties a bed, and returns the state that it had.
    fn get_up(&self, bed: &AtomicU32) -> u32 {
        // ORDERING: AcqRel. A waker's Release shows the sleeper the work; its Acquire puts its count after theirs.
        let state = bed.swap(UP, AcqRel);
        if state != UP {
            self.add(Counts::SEARCHER - Counts::of(state));
        }
        state
    }

    pub fn start_searching(&self) {
        self.add(Counts::SEARCHER);
    }

    /// The caller has found a thread to run. Pushers counted on it, so if `more_work` it wakes a CPU in its place.
    pub fn stop_searching(&self, cpu: usize, more_work: impl FnOnce() -> bool) {
        let counts = self.add(Counts::SEARCHER.wrapping_neg());
        if counts.resting() && counts.searching() <= 0 && !counts.napping() && more_work() {
            self.notify_slow(cpu);
        }
    }

    /// Rests a searching CPU, which is searching again on return. With `nap_until`, it offers to nap.
    ///
    /// `has_work` is the last look. `deadline` says when the CPU must be up for its own reasons.
    pub fn rest(
        &self,
        cpu: usize,
        nap_until: Option<Instant>,
        has_work: impl FnOnce() -> bool,
        deadline: impl FnOnce() -> Instant,
    ) {
        let bed = &self.beds[cpu].0;
        // One napper is enough.
        let nap_until = nap_until.filter(|_| !Counts(self.counts.load(Relaxed)).napping());
        let state = if nap_until.is_some() { NAPPING } else { ASLEEP };
        // Counted before the bed is filled, so that a waker never takes away a count that is not there.
        let counts = self.add(Counts::of(state).wrapping_sub(Counts::SEARCHER));
        bed.swap(state, AcqRel);
        // A napper takes its own last look before it sleeps, and that will do for this CPU too. But it must still be
        // napping now that the bed is filled: one that got up meanwhile may have tried to wake us, and found nobody.
        if state == NAPPING || (counts.napping() && self.add(0).napping()) || !has_work() {
            let deadline = deadline().min(nap_until.unwrap_or(Instant::NEVER));
            self.sleep(bed, state, deadline);
        }
        self.get_up(bed);
    }

    /// Sleeps while `bed` is in `state`, until `deadline`. The watcher also returns when the epoll set has an event.
    fn sleep(&self, bed: &AtomicU32, state: u32, deadline: Instant) {
        // ORDERING: Acquire pairs with the Release below, so the last watcher has silenced the doorbell before we sleep.
        if self.epoll.is_open() && !self.polling.swap(true, Acquire) {
            // If this fails we have been woken, by a waker that saw no need to ring.
            // ORDERING: Release shows the waker the open set. A failure is Relaxed, as `get_up` acquires.
            if bed.compare_exchange(state, state | WATCHING, Release, Relaxed).is_ok() {
                self.epoll.sleep(deadline);
            }
            self.polling.swap(false, Release);
        } else {
            while bed.load(Acquire) == state && futex_wait(bed, state, deadline) {}
        }
    }
}
