//! The turnstile: the word and the wait queue of a lock that can have an owner.
//!
//! Knowing the owner gives two things. The best waiter lends it its priority until it lets go; and `deadlock` can follow
//! owner, awaited lock, next owner, to see a deadlock coming.
//!
//! Invariant: a loan is changed only under the queue's guard, and is outstanding only while the word has `WAKE`. So
//! the owner's release comes to the guard, and waives it.

use super::deadlock;
use super::probes::{Label, ParkTimer};
use super::queue::{Ticket, WaitQueue, WaitQueueGuard};
use crate::sched;
use crate::sched::inheritance::InheritedPriority;
use crate::sys::Instant;
use crate::sys::atomic::{AtomicU64, Ordering::Relaxed};
use crate::task::{Context, LockWait, LockWord, Masked, Owner, Reason, Task, Waiting, priorities_in_use};
use std::{marker::PhantomData, panic::Location, ptr};

/// Holds the guard of a turnstile's queue.
pub type TurnstileGuard<'a> = WaitQueueGuard<'a, InheritedPriority>;

/// A lock's word, and the threads that wait for it.
#[repr(C)]
pub struct Turnstile {
    /// The lock that is built on this changes it. Reports know the lock by its address.
    pub word: LockWord,
    /// The waiters.
    pub queue: WaitQueue<InheritedPriority>,
}

impl Turnstile {
    /// Sends the release to the queue.
    pub const WAKE: u64 = LockWord::WAKE;
    /// The rest of the word counts holders, and names none.
    pub const SHARED: u64 = LockWord::SHARED;

    crate::const_unless_loom! {
        /// A lock with no waiters.
        pub fn new(word: u64) -> Self {
            Self { word: LockWord(AtomicU64::new(word)), queue: WaitQueue::new(InheritedPriority::NONE) }
        }
    }

    /// The sole holder that `word` names.
    #[inline]
    pub fn owner_in(word: u64) -> Option<Owner> {
        LockWord::owner_in(word)
    }

    /// The sole holder a moment ago.
    #[inline]
    pub fn owner(&self) -> Option<Owner> {
        self.word.owner()
    }

    /// Declares that the caller waits for this lock, until the result is dropped. `kind` and `label` name it in reports.
    ///
    /// # Panics
    /// If there is no deadline and the wait would close a cycle.
    ///
    /// # Safety
    /// The result is dropped, and until then the caller releases no lock that has a turnstile.
    #[track_caller]
    pub unsafe fn want(&self, kind: Reason, label: &Label, deadline: Instant) -> Wanting<'_> {
        // A masked caller will panic rather than wait, and may be an alarm's handler on top of a thread that waits.
        if Context::of_caller() == Context::Masked {
            return Wanting { thread: None, lock: PhantomData };
        }
        let (thread, masked) = (sched::current(), Masked::new());
        let (lock, place, timed) = (ptr::from_ref(&self.word), Location::caller(), deadline != Instant::NEVER);
        let want = LockWait { lock, kind, made_at: label.made_at(), place, timed, notes: Default::default() };
        thread.inheritance.with(&masked, |inheritance| inheritance.waits_for = Some(want));
        if !timed && deadlock::withdraw_if_closed(&masked, thread, &self.word) {
            drop(masked);
            // SAFETY: the wait would have closed a cycle, and we have released nothing since.
            std::panic::panic_any(unsafe { deadlock::report(thread, want) });
        }
        Wanting { thread: Some((thread, sched::waiting_for(kind, lock.addr()))), lock: PhantomData }
    }

    /// Queues the caller, lends its level to the owner, and sleeps. Returns the waker's message, or `None` at the
    /// deadline.
    ///
    /// `serve` restores the lock's own invariant, whenever the caller has joined the queue, moved in it or left it.
    #[track_caller]
    pub fn wait(
        &self,
        queue: TurnstileGuard<'_>,
        ticket: Ticket,
        serve: impl Fn(&mut TurnstileGuard<'_>),
    ) -> Option<usize> {
        let moved = |queue: &mut TurnstileGuard<'_>| {
            serve(queue);
            self.settle(queue);
        };
        let _timer = ParkTimer::start();
        queue.wait_watched(ticket, || (), moved)
    }

    /// Brings the loan up to date. Call it before releasing the guard, whenever the owner or the first waiter changed.
    #[inline]
    pub fn settle(&self, queue: &mut TurnstileGuard<'_>) {
        if priorities_in_use() {
            self.settle_slow(queue);
        }
    }

    #[cold]
    fn settle_slow(&self, queue: &mut TurnstileGuard<'_>) {
        // ORDERING: Relaxed. With `WAKE`, an owned word changes only under the guard.
        let word = self.word.load(Relaxed);
        let owner = Self::owner_in(word).filter(|_| word & Self::WAKE != 0);
        let loan = owner
            .zip(queue.iter().next())
            .map_or(InheritedPriority::NONE, |(owner, best)| InheritedPriority::new(owner, best.level()));
        queue.replace(&Masked::new(), loan);
    }
}

/// Shows other threads which lock the caller waits for.
#[must_use = "the declaration is withdrawn at once if this is dropped"]
pub struct Wanting<'a> {
    thread: Option<(&'static Task, Waiting<'static>)>,
    lock: PhantomData<&'a Turnstile>,
}

impl Drop for Wanting<'_> {
    fn drop(&mut self) {
        if let Some((thread, _)) = self.thread {
            // This waits for any thread that is following the pointer, so the lock outlives its look.
            thread.inheritance.with(&Masked::new(), |inheritance| inheritance.waits_for = None);
        }
    }
}
