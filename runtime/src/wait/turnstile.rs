//! The turnstile: the word and the wait queue of a lock that can have an owner.
//!
//! Knowing the owner gives two things. The owner inherits the priority of its best waiter until it lets go. And
//! `deadlock` can go from a lock to its owner, and on to the lock which that thread waits for, to see a cycle coming.
//!
//! Invariant: what the owner inherits changes only under the queue's guard, and it inherits only while the word has
//! `WAKE`. That flag sends its release to the guard, where it gives the priority back.

use super::deadlock;
use super::probes::{Label, ParkTimer};
use super::queue::{GaveUp, Request, WaitQueue, WaitQueueGuard, Waiter};
use crate::sched;
use crate::sched::inheritance::InheritedPriority;
use crate::sys::Instant;
use crate::sys::atomic::{AtomicU64, Ordering::Relaxed};
use crate::task::{Context, LockWait, LockWord, Masked, Reason, Task, Waiting, WalkNotes, priorities_in_use};
use std::{marker::PhantomData, panic::Location, ptr};

/// Holds the guard of a turnstile's queue.
pub type TurnstileGuard<'a, S, K, P> = WaitQueueGuard<'a, TurnstileState<S>, K, P>;

/// A lock's word, and the threads that wait for it. `K` and `P` are their keys and parcels.
#[repr(C)]
pub struct Turnstile<S, K, P> {
    /// The lock that is built on this changes it. Reports know the lock by its address.
    pub word: LockWord,
    /// The waiters.
    pub queue: WaitQueue<TurnstileState<S>, K, P>,
}

/// What the guard of a turnstile's queue protects.
pub struct TurnstileState<S> {
    inherited: InheritedPriority,
    /// Whatever else the lock keeps there.
    pub own: S,
}

impl<S, K: Copy + Ord, P> Turnstile<S, K, P> {
    crate::const_unless_loom! {
        /// A lock with no waiters.
        pub fn new(word: u64, own: S) -> Self {
            let state = TurnstileState { inherited: InheritedPriority::NONE, own };
            Self { word: LockWord(AtomicU64::new(word)), queue: WaitQueue::keyed(state) }
        }
    }

    /// Declares that the caller waits for this lock, until the result is dropped. `kind` and `label` name it in
    /// reports.
    ///
    /// # Panics
    /// If there is no deadline and the wait would close a cycle.
    ///
    /// # Safety
    /// The result is dropped, and until then the caller releases no lock that has a turnstile.
    #[track_caller]
    pub unsafe fn declare_wait(&self, kind: Reason, label: &Label, deadline: Instant) -> DeclaredWait<'_> {
        // A masked caller will panic rather than wait. It may be an alarm's handler, whose thread has declared a wait.
        if Context::of_caller() == Context::Masked {
            return DeclaredWait { thread: None, lock: PhantomData };
        }
        let (thread, masked) = (sched::current(), Masked::new());
        let (lock, place, timed) = (ptr::from_ref(&self.word), Location::caller(), deadline != Instant::NEVER);
        let wait = LockWait { lock, kind, made_at: label.made_at(), place, timed, notes: WalkNotes::default() };
        thread.inheritance.with(&masked, |inheritance| inheritance.waits_for = Some(wait));
        if !timed && deadlock::withdraw_if_closed(&masked, thread, &self.word) {
            drop(masked);
            // SAFETY: the wait would have closed a cycle, and we have released nothing since.
            std::panic::panic_any(unsafe { deadlock::report(thread, wait) });
        }
        DeclaredWait { thread: Some((thread, sched::waiting_for(kind, lock.addr()))), lock: PhantomData }
    }

    /// Queues the caller, passes its priority to the owner, and sleeps. Returns its parcel once it has been woken.
    ///
    /// `serve` restores the lock's own invariant, whenever the caller has joined the queue, moved in it or left it.
    #[track_caller]
    pub fn wait(
        &self,
        queue: TurnstileGuard<'_, S, K, P>,
        request: Request<K, P>,
        serve: impl Fn(&mut TurnstileGuard<'_, S, K, P>),
    ) -> Result<P, GaveUp> {
        let changed = |queue: &mut TurnstileGuard<'_, S, K, P>| {
            serve(queue);
            self.update_inheritance(queue);
        };
        let _timer = ParkTimer::start();
        let (result, parcel) = queue.wait_with(request, || (), changed);
        result.map(|()| parcel)
    }

    /// Has the owner inherit from its best waiter. Call it before releasing the guard, if either may have changed.
    #[inline]
    pub fn update_inheritance(&self, queue: &mut TurnstileGuard<'_, S, K, P>) {
        if priorities_in_use() {
            self.update_inheritance_slow(queue);
        }
    }

    #[cold]
    fn update_inheritance_slow(&self, queue: &mut TurnstileGuard<'_, S, K, P>) {
        // ORDERING: Relaxed. With `WAKE`, an owned word changes only under the guard.
        let word = self.word.load(Relaxed);
        let owner = LockWord::owner_in(word).filter(|_| word & LockWord::WAKE != 0);
        let due = match (owner, queue.first_waiters().map(Waiter::level).min()) {
            (Some(owner), Some(best_level)) => InheritedPriority::new(owner, best_level),
            _ => InheritedPriority::NONE,
        };
        queue.inherited.replace(&Masked::new(), due);
    }
}

/// Shows other threads which lock the caller waits for.
#[must_use = "the declaration is withdrawn at once if this is dropped"]
pub struct DeclaredWait<'a> {
    thread: Option<(&'static Task, Waiting<'static>)>,
    lock: PhantomData<&'a LockWord>,
}

impl Drop for DeclaredWait<'_> {
    fn drop(&mut self) {
        if let Some((thread, _)) = self.thread {
            // A thread that is following our pointer to the lock holds this spin lock, so the lock outlives its look.
            thread.inheritance.with(&Masked::new(), |inheritance| inheritance.waits_for = None);
        }
    }
}
