//! How a thread contends for a `Mutex` or an `RwLock`: spin while the owner is on a CPU, and park when it is not.
//!
//! Invariant: while the queue holds a waiter, either `WAKE` is set and a holder will come to the guard as it leaves, or
//! a woken thread is on its way to make it so. So a waiter is never forgotten, and while one is waking the other
//! releases stay on the fast path. Each lock restores this in its own `serve`.
//!
//! Rejected: always handing the lock over. The new owner is not yet running, so every other thread parks behind it and
//! the convoy never ends.

use crate::patience::{HANDED_OVER, Patience, RETRY, is_starving};
use setpark_runtime::internal::atomic::Ordering::{Relaxed, Release};
use setpark_runtime::internal::{Cause, Instant, Label, Reason, Turnstile, TurnstileGuard};
use setpark_runtime::internal::{current_owner, is_running, probes_enabled, spin_loop, yield_now};

pub const WAKE: u64 = Turnstile::WAKE;

/// Pauses between a spinner's looks at the word, each round twice the last: about 6 µs in all. Looking seldom leaves
/// the word in the owner's cache, but a longer first pause slows threads that have work to do outside the lock.
/// The spin is bounded because an owner that is blocked in the kernel seems to run.
const SPIN_ROUNDS: std::ops::Range<u32> = 4..8;

/// A lock that is built on a turnstile. Nobody takes it while its word has `WAKE`.
pub trait Contended {
    /// The word when nobody holds it.
    const FREE: u64;

    fn turnstile(&self) -> &Turnstile;

    /// Restores the invariant. True if it handed the lock to one waiter alone.
    fn serve(&self, queue: &mut TurnstileGuard<'_>) -> bool;

    /// As `contend`, for a caller that has found the lock taken, or else that locks are being watched.
    #[inline]
    #[track_caller]
    fn acquire(&self, kind: Reason, label: &Label, tag: usize, deadline: Instant, take: impl Fn(u64) -> bool) -> bool {
        let mut attempt = None;
        if probes_enabled() {
            let mut watched = label.attempt(deadline);
            // ORDERING: Relaxed, as `take` acquires.
            if take(self.turnstile().word.load(Relaxed)) {
                return watched.end(true);
            }
            watched.contend();
            attempt = Some(watched);
        }
        let taken = self.contend(kind, label, tag, deadline, take);
        attempt.map_or(taken, |attempt| attempt.end(taken))
    }

    /// Waits until `take`, which is shown the word, succeeds, or the lock is handed over. False at the deadline.
    #[inline]
    #[track_caller]
    fn contend(&self, kind: Reason, label: &Label, tag: usize, deadline: Instant, take: impl Fn(u64) -> bool) -> bool {
        let lock = self.turnstile();
        if deadline == Instant::NEVER && lock.owner() == Some(current_owner()) {
            let kind = kind.word();
            panic!("deadlock: this thread already holds the {kind} that it is trying to lock; drop the first guard");
        }
        let mut held = spin(lock, &take);
        if held || deadline.has_passed() {
            return held;
        }
        // SAFETY: this is dropped when we return, and we release nothing.
        let _wanting = unsafe { lock.want(kind, label, deadline) };
        let mut patience = Patience::until(deadline);
        while !held && !deadline.has_passed() {
            let ticket = patience.ticket(tag);
            // If the lock has come free since we looked, `serve` wakes the first waiter, who may be us.
            match lock.wait(lock.queue.lock(), ticket, |queue| _ = self.serve(queue)) {
                Some(RETRY) => held = spin(lock, &take),
                message => return message == Some(HANDED_OVER),
            }
        }
        // The others were counting on us. The count is current enough: our waker left it, and a later waiter serves.
        if !lock.queue.seems_empty() {
            self.visit_queue(|_| ());
        }
        held
    }

    /// Frees a lock whose word has `WAKE`, for its sole holder.
    #[cold]
    fn release_slow(&self, remaining: u64) {
        // `WAKE` stays until `serve` has chosen, or a newcomer could take the lock from under a starving waiter.
        // ORDERING: Release publishes the guarded data. Others change an owned word only under the guard.
        self.visit_queue(|queue| self.turnstile().word.store(remaining | u64::from(!queue.is_empty()), Release));
    }

    /// Calls `change` under the guard, and then serves the queue.
    #[inline]
    fn visit_queue(&self, change: impl FnOnce(&TurnstileGuard<'_>)) {
        let mut queue = self.turnstile().queue.lock();
        change(&queue);
        let handed_over = self.serve(&mut queue);
        self.turnstile().settle(&mut queue);
        if handed_over {
            queue.set_cause(Cause::HandedOver);
            drop(queue);
            // The CPU goes with the lock, or the threads that run meanwhile would all queue behind a sleeping owner.
            yield_now();
        }
    }

    /// Lets the first waiter compete for sole ownership, or if it is starving makes it the owner and says so.
    ///
    /// Nobody holds the lock, and `WAKE` keeps it so.
    #[inline]
    fn offer_to_first(&self, queue: &mut TurnstileGuard<'_>) -> bool {
        let heir = queue.iter().next().filter(|first| is_starving(first)).map(|first| first.owner().0);
        // ORDERING: Release passes on the last holder's writes, which the caller has acquired.
        self.turnstile().word.store(heir.map_or(Self::FREE, |heir| heir | u64::from(queue.len() > 1)), Release);
        queue.wake_front(if heir.is_some() { HANDED_OVER } else { RETRY });
        heir.is_some()
    }
}

/// Offers the word to `take` for as long as the lock's holders seem to be running.
#[inline]
fn spin(lock: &Turnstile, take: impl Fn(u64) -> bool) -> bool {
    for round in SPIN_ROUNDS {
        // ORDERING: Relaxed, as `take` acquires.
        let word = lock.word.load(Relaxed);
        if take(word) {
            return true;
        }
        // Readers have no names, so a queue behind them is the only sign that one has lost its CPU. Under loom a spin
        // adds states and no behaviour.
        if cfg!(loom) || !Turnstile::owner_in(word).map_or(word & WAKE == 0, is_running) {
            break;
        }
        (0..1 << round).for_each(|_| spin_loop());
    }
    false
}
