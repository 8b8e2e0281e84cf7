//! When a waiter has been passed over for long enough.
//!
//! A released lock is free for anyone, and a running thread usually beats the one that was woken. That keeps the lock
//! busy, but could go on for ever. So a waiter that has lost and has waited a while queues as *starving*, and the next
//! release hands the lock to it.

use setpark_runtime::internal::WaitQueueGuard;
use setpark_runtime::internal::{Arrival, Instant, MODELLED, Request, Waiter};
use std::time::Duration;

/// How long a waiter may lose before it is starving, as in Go and parking_lot. A hand-over costs a switch or two, so
/// one each millisecond is lost in the noise. Time stands still under loom, so there one loss is enough.
pub const STARVES_AFTER: Duration = if MODELLED { Duration::ZERO } else { Duration::from_millis(1) };

/// The parcel of a thread that waits for a lock or a permit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// It will compete with running threads when it is woken.
    Competing,
    /// It is to be handed what it waits for.
    Starving,
    /// Its waker has handed that over.
    Granted,
}

/// One thread's wait for a lock or a permit, over all its tries.
#[derive(Default)]
pub struct Tries {
    first: Option<(Arrival, Instant)>,
}

impl Tries {
    /// Whether the thread has waited already.
    #[inline]
    pub fn has_lost(&self) -> bool {
        self.first.is_some()
    }

    /// The request for a try that begins at `now`. A thread that has lost keeps its place in the queue.
    #[inline]
    pub fn next<T, K: Copy + Ord>(
        &mut self,
        queue: &mut WaitQueueGuard<'_, T, K, Claim>,
        key: K,
        now: Instant,
    ) -> Request<K, Claim> {
        let starving = self.first.is_some_and(|(_, since)| now.since(since) >= STARVES_AFTER);
        let (arrival, _) = *self.first.get_or_insert_with(|| (queue.next_arrival(), now));
        Request::carrying(key, if starving { Claim::Starving } else { Claim::Competing }).since(arrival)
    }
}

#[inline]
pub fn is_starving<K>(waiter: &Waiter<K, Claim>) -> bool {
    waiter.parcel.get() == Claim::Starving
}

/// Wakes the first waiter that has `key`, and tells it that it need not compete.
#[inline]
pub fn grant<T, K: Copy + Ord>(queue: &mut WaitQueueGuard<'_, T, K, Claim>, key: K) {
    queue.first_waiter(key).inspect(|heir| heir.parcel.set(Claim::Granted));
    queue.wake_first(key);
}
