//! The adaptive mutex: spin while the owner is on a CPU, and park when it is not.
//!
//! The lock is one word: its owner, or zero, and the flag `WAKE`, which sends the release to the queue.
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

use crate::patience::{HANDED_OVER, Patience, RETRY, is_starving};
use setpark_runtime::internal::atomic::AtomicU64;
use setpark_runtime::internal::atomic::Ordering::{Acquire, Relaxed, Release};
use setpark_runtime::internal::{Moment, Owner, Placement, current_owner, is_running, spin_loop, yield_now};
use setpark_runtime::park::WaitQueue;

const FREE: u64 = 0;
const WAKE: u64 = 1;

/// Pauses between a spinner's looks at the word, each round twice the last: about 6 µs in all. Looking seldom leaves
/// the word in the owner's cache. The spin is bounded because an owner that is blocked in the kernel seems to run.
const SPIN_ROUNDS: std::ops::Range<u32> = 4..8;

pub struct RawMutex {
    word: AtomicU64,
    queue: WaitQueue,
}

impl RawMutex {
    setpark_runtime::const_unless_loom! {
        pub fn new() -> Self {
            Self { word: AtomicU64::new(FREE), queue: WaitQueue::new(()) }
        }
    }

    #[inline]
    fn take(&self, word: u64) -> Result<u64, u64> {
        // ORDERING: Acquire pairs with the Release of the last holder, and shows us its writes. A failure reads no
        // guarded data, so Relaxed.
        self.word.compare_exchange(FREE, word, Acquire, Relaxed)
    }

    #[inline]
    pub fn try_lock(&self) -> bool {
        self.take(current_owner().0).is_ok()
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
        let me = current_owner().0;
        // ORDERING: Relaxed: only this thread can make the word name it, or stop naming it.
        if self.word.load(Relaxed) & !WAKE == me {
            panic!("deadlock: this thread already holds the Mutex that it is trying to lock; drop the first guard");
        }
        let (mut patience, mut woken) = (Patience::until(deadline), false);
        loop {
            // The count is current enough: our waker left it, and a later waiter sets `WAKE` for itself.
            if self.spin(|| if woken && !self.queue.seems_empty() { me | WAKE } else { me }) {
                return true;
            }
            let ticket = patience.ticket();
            let queue = self.queue.lock();
            // ORDERING: Acquire as in `take`. The flag needs no order: the release that sees it takes the guard.
            let next = |word| Some(if word != FREE { word | WAKE } else { me | u64::from(!queue.is_empty()) });
            if self.word.fetch_update(Acquire, Relaxed, next) == Ok(FREE) {
                return true;
            }
            // Only now may a woken thread give up: the flag is set again for those behind it.
            if deadline.has_passed() {
                return false;
            }
            match queue.wait_as(ticket, || ()) {
                Some(message) if message == HANDED_OVER => return true,
                Some(_) => woken = true,
                None => return false,
            }
        }
    }

    /// Tries to take the lock, as `word`, for as long as its owner is running.
    #[inline]
    fn spin(&self, word: impl Fn() -> u64) -> bool {
        for round in SPIN_ROUNDS {
            // ORDERING: Relaxed, as `take` acquires.
            match self.word.load(Relaxed) {
                FREE if self.take(word()).is_ok() => return true,
                FREE if !cfg!(loom) => {}
                held if is_running(Owner(held & !WAKE)) => {}
                _ => break,
            }
            (0..1 << round).for_each(|_| spin_loop());
        }
        false
    }

    /// # Safety
    /// The caller holds the lock.
    #[inline]
    pub unsafe fn unlock(&self) {
        // ORDERING: Release publishes the guarded data to the next holder's Acquire.
        if self.word.compare_exchange(current_owner().0, FREE, Release, Relaxed).is_err() {
            self.unlock_slow();
        }
    }

    #[cold]
    fn unlock_slow(&self) {
        let mut queue = self.queue.lock();
        let heir = queue.iter().next().filter(|first| is_starving(first)).map(|first| first.owner().0);
        let Some(heir) = heir else {
            // ORDERING: Release, as in `unlock`. Others change a held word only under the guard.
            self.word.store(FREE, Release);
            queue.wake_front(RETRY);
            return;
        };
        // ORDERING: Relaxed, as the wake carries the guarded data.
        self.word.store(heir | u64::from(queue.len() > 1), Relaxed);
        queue.wake_front(HANDED_OVER);
        queue.place(Placement::Successor);
        drop(queue);
        // The CPU goes with the lock, or the threads that run meanwhile would all queue behind a sleeping owner.
        yield_now();
    }
}
