//! The turnstile: the word and the wait queue of a lock that can have an owner.
//!
//! Knowing the owner gives two things. The best waiter lends it its priority until it lets go; and `cycle` can follow
//! owner, awaited lock, next owner, to see a deadlock coming.
//!
//! Invariant: a loan is changed only under the queue's guard, and is outstanding only while the word has `WAKE`. So
//! the owner's release comes to the guard, and waives it.

mod cycle;

use crate::activity::{Reason, Waiting};
use crate::facade::atomic::{AtomicU64, Ordering::Relaxed};
use crate::interrupt::{self, Masked};
use crate::machine::clock::Moment;
use crate::sched;
use crate::sched::priority::{self, Loan, Want};
use crate::sched::record::{Owner, Record};
use crate::wait_queue::{Ticket, WaitQueue, WaitQueueGuard};
use crate::watch::{Label, ParkTimer};
use std::{marker::PhantomData, panic::Location, ptr};

/// Holds the guard of a turnstile's queue.
pub type TurnstileGuard<'a> = WaitQueueGuard<'a, Loan>;

/// A lock's word, and the threads that wait for it.
pub struct Turnstile {
    /// An `Owner`, or with `SHARED` a count, or zero; and `WAKE`. The lock that is built on this changes it.
    pub word: AtomicU64,
    /// The waiters.
    pub queue: WaitQueue<Loan>,
}

impl Turnstile {
    /// Sends the release to the queue.
    pub const WAKE: u64 = 1;
    /// The rest of the word counts holders, and names none.
    pub const SHARED: u64 = 2;

    crate::const_unless_loom! {
        /// A lock with no waiters.
        pub fn new(word: u64) -> Self {
            Self { word: AtomicU64::new(word), queue: WaitQueue::new(Loan::NONE) }
        }
    }

    /// The sole holder that `word` names.
    #[inline]
    pub fn owner_in(word: u64) -> Option<Owner> {
        (word & Self::SHARED == 0 && word > Self::WAKE).then_some(Owner(word & !Self::WAKE))
    }

    /// The sole holder a moment ago.
    #[inline]
    pub fn owner(&self) -> Option<Owner> {
        // ORDERING: Relaxed, as a name guards no data.
        Self::owner_in(self.word.load(Relaxed))
    }

    /// Declares that the caller waits for this lock, until the result is dropped. `kind` and `label` name it in reports.
    ///
    /// # Panics
    /// If there is no deadline and the wait would close a cycle.
    ///
    /// # Safety
    /// The result is dropped, and until then the caller releases no lock that has a turnstile.
    #[track_caller]
    pub unsafe fn want(&self, kind: Reason, label: &Label, deadline: Moment) -> Wanting<'_> {
        // A masked caller will panic rather than wait, and may be an alarm's handler on top of a thread that waits.
        if interrupt::is_disabled() {
            return Wanting { thread: None, lock: PhantomData };
        }
        let (thread, masked) = (sched::current(), Masked::new());
        let (lock, place, timed) = (ptr::from_ref(self).cast(), Location::caller(), deadline != Moment::NEVER);
        let want = Want { lock, kind, made_at: label.made_at(), place, timed };
        thread.standing.with(&masked, |standing| standing.want = Some(want));
        if !timed && cycle::withdraw_if_closed(&masked, thread, self) {
            drop(masked);
            // SAFETY: the wait would have closed a cycle, and we have released nothing since.
            std::panic::panic_any(unsafe { cycle::report(thread, want) });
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
        if priority::in_use() {
            self.settle_slow(queue);
        }
    }

    #[cold]
    fn settle_slow(&self, queue: &mut TurnstileGuard<'_>) {
        // ORDERING: Relaxed. With `WAKE`, an owned word changes only under the guard.
        let word = self.word.load(Relaxed);
        let owner = Self::owner_in(word).filter(|_| word & Self::WAKE != 0);
        let loan = owner.zip(queue.iter().next()).map_or(Loan::NONE, |(owner, best)| Loan::new(owner, best.level()));
        queue.replace(&Masked::new(), loan);
    }
}

impl Record {
    /// The lock that the thread is waiting for, and its sole holder.
    pub fn wanted(&self, masked: &Masked) -> Option<(Want, Option<Owner>)> {
        // SAFETY: a lock outlives each want of it, and the guard keeps this want in place.
        let owner = |want: Want| unsafe { &*want.lock.cast::<Turnstile>() }.owner();
        self.standing.with(masked, |standing| standing.want.map(|want| (want, owner(want))))
    }
}

/// Shows other threads which lock the caller waits for.
#[must_use = "the declaration is withdrawn at once if this is dropped"]
pub struct Wanting<'a> {
    thread: Option<(&'static Record, Waiting<'static>)>,
    lock: PhantomData<&'a Turnstile>,
}

impl Drop for Wanting<'_> {
    fn drop(&mut self) {
        if let Some((thread, _)) = self.thread {
            // This waits for any thread that is following the pointer, so the lock outlives its look.
            thread.standing.with(&Masked::new(), |standing| standing.want = None);
        }
    }
}
