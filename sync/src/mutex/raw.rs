//! The adaptive mutex: one word that holds its owner, or zero, and the flag `WAKE`, which sends the release to the
//! queue. `contend` has the spinning, the parking and the invariant.
//!
//! | From          | To            | Made by                                                              |
//! |---------------|---------------|----------------------------------------------------------------------|
//! | free          | me            | anyone                                                               |
//! | owner         | owner, `WAKE` | a waiter, under the queue's guard, just before it parks              |
//! | me            | me, `WAKE`    | a woken thread that has won, under the guard, if others still wait   |
//! | me            | free          | the owner                                                            |
//! | me, `WAKE`    | free          | the owner, under the guard; it wakes the first waiter to compete     |
//! | me, `WAKE`    | first waiter  | the owner, under the guard, if that waiter is starving               |

use crate::contend::{Contended, Guard, WAKE};
use crate::starvation::Claim;
use setpark_runtime::internal::atomic::Ordering::{Acquire, Relaxed, Release};
use setpark_runtime::internal::{Instant, Label, Reason, Turnstile, current_owner, probes_enabled};

const FREE: u64 = 0;

pub struct RawMutex(Turnstile<(), (), Claim>);

impl RawMutex {
    setpark_runtime::const_unless_loom! {
        pub fn new() -> Self {
            Self(Turnstile::new(FREE, ()))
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
    pub fn lock(&self, label: &Label, deadline: impl FnOnce() -> Instant) -> bool {
        (!probes_enabled() && self.try_lock()) || self.lock_slow(label, deadline())
    }

    #[cold]
    #[track_caller]
    fn lock_slow(&self, label: &Label, deadline: Instant) -> bool {
        self.acquire((), label, deadline)
    }

    /// # Safety
    /// The caller holds the lock.
    #[inline]
    pub unsafe fn unlock(&self) {
        // ORDERING: Release publishes the guarded data to the next holder's Acquire.
        if self.0.word.compare_exchange(current_owner().0, FREE, Release, Relaxed).is_err() {
            self.release_slow(FREE);
        }
    }
}

impl Contended for RawMutex {
    type State = ();
    type Key = ();

    const KIND: Reason = Reason::Mutex;

    #[inline]
    fn turnstile(&self) -> &Turnstile<(), (), Claim> {
        &self.0
    }

    #[inline]
    fn try_take(&self, (): (), word: u64) -> bool {
        word == FREE && self.try_lock()
    }

    #[inline]
    fn serve(&self, queue: &mut Guard<'_, Self>) -> bool {
        // ORDERING: Acquire as in `try_lock`, on behalf of the waiter that we may hand the lock to.
        !queue.is_empty() && self.0.word.fetch_or(WAKE, Acquire) & !WAKE == FREE && self.offer_to_first(queue, (), FREE)
    }
}
