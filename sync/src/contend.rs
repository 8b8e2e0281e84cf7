//! How a thread contends for a `Mutex` or an `RwLock`: spin while the owner is on a CPU, and park when it is not.
//!
//! Invariant: while the queue holds a waiter, either `WAKE` is set and a holder will come to the guard as it leaves, or
//! a woken thread is on its way to make it so. So a waiter is never forgotten, and while one is waking the other
//! releases stay on the fast path. Each lock restores this in its own `serve`.
//!
//! Rejected: always handing the lock over. The new owner is not yet running, so every other thread parks behind it and
//! the convoy never ends.

use crate::starvation::{Claim, Tries, grant, is_starving};
use setpark_runtime::internal::atomic::Ordering::{Relaxed, Release};
use setpark_runtime::internal::{Cause, Instant, Label, LockWord, MODELLED, Reason, Turnstile, TurnstileGuard};
use setpark_runtime::internal::{current_owner, is_running, probes_enabled, spin_loop, yield_now};

pub const WAKE: u64 = LockWord::WAKE;

/// A spinner pauses 2^round times between its looks at the word, which makes about 6 µs in all. Looking seldom leaves
/// the word in the owner's cache, but a longer first pause slows threads that have work to do outside the lock.
/// The spin is bounded because an owner that is blocked in the kernel seems to run.
const SPIN_ROUNDS: std::ops::Range<u32> = 4..8;

/// Holds the guard of the queue of the lock `L`.
pub type Guard<'a, L> = TurnstileGuard<'a, <L as Contended>::State, <L as Contended>::Key, Claim>;

/// A lock that is built on a turnstile. Nobody takes it while its word has `WAKE`.
pub trait Contended {
    /// What the lock keeps under its queue's guard. It starts afresh whenever a waiter joins an empty queue.
    type State: Default;
    /// What tells its kinds of waiter apart.
    type Key: Copy + Ord;

    /// What reports call it.
    const KIND: Reason;

    fn turnstile(&self) -> &Turnstile<Self::State, Self::Key, Claim>;

    /// Takes the lock as a waiter with `key` wants it, if `word`, which was just read, says that this may work.
    fn try_take(&self, key: Self::Key, word: u64) -> bool;

    /// Restores the invariant. True if it made a waiter the sole owner.
    fn serve(&self, queue: &mut Guard<'_, Self>) -> bool;

    /// Called under the guard when a waiter with `key` that was woken comes back to the queue, having won or lost.
    #[inline]
    fn came_back(_queue: &mut Guard<'_, Self>, _key: Self::Key) {}

    /// As `contend`, for a caller whose fast path has failed, or was skipped because probes are on.
    #[inline]
    #[track_caller]
    fn acquire(&self, key: Self::Key, label: &Label, deadline: Instant) -> bool {
        let mut attempt = None;
        if probes_enabled() {
            let mut probed = label.attempt(deadline);
            // ORDERING: Relaxed, as `try_take` acquires.
            if self.try_take(key, self.turnstile().word.load(Relaxed)) {
                return probed.end(true);
            }
            probed.contend();
            attempt = Some(probed);
        }
        let taken = self.contend(key, label, deadline);
        attempt.map_or(taken, |attempt| attempt.end(taken))
    }

    /// Waits until the caller has taken the lock, or has been handed it. False at the deadline.
    #[inline]
    #[track_caller]
    fn contend(&self, key: Self::Key, label: &Label, deadline: Instant) -> bool {
        let lock = self.turnstile();
        if deadline == Instant::NEVER && lock.word.owner() == Some(current_owner()) {
            let kind = Self::KIND.word();
            panic!("deadlock: this thread already holds the {kind} that it is trying to lock; drop the first guard");
        }
        let mut held = self.spin(key);
        if held || deadline.has_passed() {
            return held;
        }
        // SAFETY: this is dropped when we return, and we release nothing.
        let _declared = unsafe { lock.declare_wait(Self::KIND, label, deadline) };
        let mut tries = Tries::default();
        while !held && !deadline.has_passed() {
            let (now, mut queue) = (Instant::now(), lock.queue.lock());
            // A woken thread that found the queue empty has not come back to it, and in the child of a `fork` none will.
            if queue.is_empty() {
                queue.own = Self::State::default();
            } else if tries.has_lost() {
                Self::came_back(&mut queue, key);
            }
            let request = tries.next(&mut queue, key, now).until(deadline);
            // If the lock has come free since we looked, `serve` wakes the first waiter, who may be us.
            let Ok(claim) = lock.wait(queue, request, |queue| _ = self.serve(queue)) else { return false };
            held = claim == Claim::Granted || self.spin(key);
        }
        // We are the woken thread of the invariant, so the other waiters depend on us. Our waker's count of them is
        // recent enough, because a thread that queued after that has called `serve` itself.
        if !lock.queue.seems_empty() {
            self.visit_queue(|queue| Self::came_back(queue, key));
        }
        held
    }

    /// Tries for the lock for as long as its holders seem to be running.
    #[inline]
    fn spin(&self, key: Self::Key) -> bool {
        for round in SPIN_ROUNDS {
            // ORDERING: Relaxed, as `try_take` acquires.
            let word = self.turnstile().word.load(Relaxed);
            if self.try_take(key, word) {
                return true;
            }
            // The word does not name readers, so a queue behind them is the only sign that one has lost its CPU. Under
            // loom a spin adds states and no behaviour.
            if MODELLED || !LockWord::owner_in(word).map_or(word & WAKE == 0, is_running) {
                break;
            }
            (0..1 << round).for_each(|_| spin_loop());
        }
        false
    }

    /// Frees a lock whose word has `WAKE`, for its sole holder, and leaves `remaining` in the word.
    #[cold]
    fn release_slow(&self, remaining: u64) {
        // `WAKE` stays until `serve` has chosen, or a newcomer could take the lock from under a starving waiter.
        // ORDERING: Release publishes the guarded data. Others change an owned word only under the guard.
        self.visit_queue(|queue| self.turnstile().word.store(remaining | wake_if(!queue.is_empty()), Release));
    }

    /// Calls `change` under the guard, and then serves the queue.
    #[inline]
    fn visit_queue(&self, change: impl FnOnce(&mut Guard<'_, Self>)) {
        let mut queue = self.turnstile().queue.lock();
        change(&mut queue);
        let handed_over = self.serve(&mut queue);
        self.turnstile().update_inheritance(&mut queue);
        if handed_over {
            queue.set_cause(Cause::HandedOver);
            drop(queue);
            // The CPU goes with the lock, or the threads that run meanwhile would all queue behind a sleeping owner.
            yield_now();
        }
    }

    /// Makes the first waiter with `key` the owner if it is starving, and says so. Otherwise it sets the word to
    /// `free`, and wakes that waiter to compete.
    ///
    /// Nobody holds the lock, and `WAKE` keeps it so.
    #[inline]
    fn offer_to_first(&self, queue: &mut Guard<'_, Self>, key: Self::Key, free: u64) -> bool {
        let heir = queue.first_waiter(key).filter(|first| is_starving(first)).map(|first| first.owner().0);
        // ORDERING: Release passes on the last holder's writes, which the caller has acquired.
        self.turnstile().word.store(heir.map_or(free, |heir| heir | wake_if(queue.len() > 1)), Release);
        match heir {
            Some(_) => grant(queue, key),
            None => _ = queue.wake_first(key),
        }
        heir.is_some()
    }
}

#[inline]
fn wake_if(others_wait: bool) -> u64 {
    if others_wait { WAKE } else { 0 }
}
