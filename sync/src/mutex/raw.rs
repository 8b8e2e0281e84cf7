//! The adaptive mutex: spin while the owner is on a CPU, and park when it is not.
//!
//! The lock is one word: its owner, or zero, and the flag `WAKE`, which sends the release to the queue. Both are in a
//! turnstile, which lends the owner its best waiter's priority and finds deadlocks.
//!
//! Invariant: while the queue holds a waiter, either `WAKE` is set on a held lock or a woken thread is on its way to
//! set it. So a waiter is never forgotten, and while one is waking the other releases stay on the fast path.
//!
//! | From          | To            | Made by                                                              |
//! |---------------|---------------|----------------------------------------------------------------------|
//! | free          | me            | anyone; a woken thread adds `WAKE` if others still wait              |
//! | owner         | owner, `WAKE` | a waiter, under the queue's guard, just before it parks              |
//! | me            | free          | the owner                                                            |
//! | me, `WAKE`    | free          | the owner, under the guard; it wakes the first waiter to compete     |
//! | me, `WAKE`    | first waiter  | the owner, under the guard, if that waiter is starving               |
//!
//! Rejected: always handing over. The new owner is not yet running, so every other thread parks behind it and the
//! convoy never ends.

use crate::patience::{HANDED_OVER, Patience, RETRY, is_starving, spin_while_running};
use setpark_runtime::internal::atomic::Ordering::{Acquire, Relaxed, Release};
use setpark_runtime::internal::{Moment, Placement, Turnstile, TurnstileGuard, current_owner, yield_now};

const FREE: u64 = 0;
const WAKE: u64 = Turnstile::WAKE;

pub struct RawMutex(Turnstile);

impl RawMutex {
    setpark_runtime::const_unless_loom! {
        pub fn new() -> Self {
            Self(Turnstile::new())
        }
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        // ORDERING: Acquire pairs with the Release of the last holder, and shows us its writes. A failure reads no
        // guarded data, so Relaxed.
        self.0.word.compare_exchange(FREE, current_owner().0, Acquire, Relaxed).is_ok()
    }

    /// False if `deadline` came first.
    #[inline]
    #[track_caller]
    pub fn lock(&self, deadline: impl FnOnce() -> Moment) -> bool {
        self.try_lock() || self.lock_slow(deadline())
    }

    #[cold]
    #[track_caller]
    fn lock_slow(&self, deadline: Moment) -> bool {
        let me = current_owner();
        if self.0.owner() == Some(me) {
            panic!("deadlock: this thread already holds the Mutex that it is trying to lock; drop the first guard");
        }
        if self.spin() {
            return true;
        }
        // SAFETY: this is dropped when we return, and we release nothing.
        let _wanting = unsafe { self.0.want("Mutex", deadline) };
        let mut patience = Patience::until(deadline);
        loop {
            let ticket = patience.ticket(0);
            let mut queue = self.0.queue.lock();
            // ORDERING: Acquire as in `try_lock`. The flag needs no order: the release that sees it takes the guard.
            let next = |word| Some(if word != FREE { word | WAKE } else { me.0 | u64::from(!queue.is_empty()) });
            let held = self.0.word.fetch_update(Acquire, Relaxed, next) == Ok(FREE);
            // Only now may a woken thread give up: the flag is set again for those behind it.
            if held || deadline.has_passed() {
                self.0.settle(&mut queue);
                return held;
            }
            match self.0.wait(queue, ticket, |queue| self.serve(queue)) {
                Some(RETRY) if self.spin() => break,
                Some(RETRY) => {}
                message => return message == Some(HANDED_OVER),
            }
        }
        // The count is current enough: our waker left it, and a later waiter sets `WAKE` for itself.
        if !self.0.queue.seems_empty() {
            let mut queue = self.0.queue.lock();
            self.serve(&mut queue);
            self.0.settle(&mut queue);
        }
        true
    }

    /// Tries to take the lock for as long as its owner is running.
    #[inline]
    fn spin(&self) -> bool {
        spin_while_running(&self.0, |word| word == FREE && self.try_lock())
    }

    /// Makes sure that the first waiter is not left to depend on a woken thread, which may have a lower priority.
    fn serve(&self, queue: &mut TurnstileGuard<'_>) {
        // ORDERING: Relaxed, as the lock does not change hands.
        let flag = |word| (word != FREE).then_some(word | WAKE);
        if !queue.is_empty() && self.0.word.fetch_update(Relaxed, Relaxed, flag).is_err() {
            queue.wake_front(RETRY);
        }
    }

    /// # Safety
    /// The caller holds the lock.
    #[inline]
    pub unsafe fn unlock(&self) {
        // ORDERING: Release publishes the guarded data to the next holder's Acquire.
        if self.0.word.compare_exchange(current_owner().0, FREE, Release, Relaxed).is_err() {
            self.unlock_slow();
        }
    }

    #[cold]
    fn unlock_slow(&self) {
        let mut queue = self.0.queue.lock();
        let heir = queue.iter().next().filter(|first| is_starving(first)).map(|first| first.owner().0);
        let Some(heir) = heir else {
            // ORDERING: Release, as in `unlock`. Others change a held word only under the guard.
            self.0.word.store(FREE, Release);
            queue.wake_front(RETRY);
            return self.0.settle(&mut queue);
        };
        // ORDERING: Relaxed, as the wake carries the guarded data.
        self.0.word.store(heir | u64::from(queue.len() > 1), Relaxed);
        queue.wake_front(HANDED_OVER);
        self.0.settle(&mut queue);
        queue.place(Placement::Successor);
        drop(queue);
        // The CPU goes with the lock, or the threads that run meanwhile would all queue behind a sleeping owner.
        yield_now();
    }
}
