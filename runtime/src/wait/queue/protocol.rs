//! A waiter's life: it queues and sleeps, and then it is woken, is moved, or gives up.
//!
//! Invariant: the queue's lock decides every race between a wake and a timeout or a cancellation. A waker removes the
//! waiter and ends its wait under the lock. A waiter that gives up takes the lock to leave, and if it finds that it has
//! been removed reports the wake instead. So no wake is spent on a thread that gives up, and no waker touches a stack
//! that has moved on.

use super::guard::WaitQueueGuard;
use super::tree::Links;
use super::waiter::{GaveUp, Request, Waiter};
use crate::sched;
use crate::sys::{self, Cell, Instant, sanitizer::Revealed};
use crate::task::{self, Outcome, Reason};
use crate::wait::cancel;
use std::{mem, time::Duration};

impl<T> WaitQueueGuard<'_, T> {
    /// Queues the calling thread, releases the guard, and sleeps until woken. It never returns early.
    ///
    /// # Panics
    /// If the thread holds a `SpinLock`, another queue's guard or the interrupt mask.
    #[track_caller]
    pub fn wait(self) {
        let _waiting = sched::waiting_for(Reason::WaitQueue, self.address());
        let _ = self.wait_as(Request::new(()));
    }

    /// As [`wait`](Self::wait), for at most `timeout`. Returns true exactly when a wake counted this thread.
    #[track_caller]
    pub fn wait_timeout(self, timeout: Duration) -> bool {
        let _waiting = sched::waiting_for(Reason::WaitQueue, self.address());
        self.wait_as(Request::new(()).until(Instant::after(timeout))).is_ok()
    }
}

/// For setpark's own locks.
#[doc(hidden)]
impl<T, K: Copy + Ord, P> WaitQueueGuard<'_, T, K, P> {
    /// Queues the caller, releases the guard, and sleeps. Returns `Ok` exactly when a wake counted this thread.
    #[inline]
    #[track_caller]
    pub fn wait_as(self, request: Request<K, P>) -> Result<(), GaveUp> {
        self.wait_then(request, || ())
    }

    /// As `wait_as`, and calls `queued` between releasing the guard and sleeping. That runs masked, and the process
    /// aborts if it panics.
    #[inline]
    #[track_caller]
    pub fn wait_then(self, request: Request<K, P>, queued: impl FnOnce()) -> Result<(), GaveUp> {
        self.wait_with(request, queued, |_| ()).0
    }

    /// As `wait_then`, and also returns the parcel. It calls `changed` under the guard when the caller has joined the
    /// queue, has been nudged, or has given up. That may not panic either.
    ///
    /// It is always inlined, because each return that follows a switch of stacks is mispredicted.
    #[inline(always)]
    #[track_caller]
    pub fn wait_with(
        mut self,
        request: Request<K, P>,
        queued: impl FnOnce(),
        changed: impl Fn(&mut Self),
    ) -> (Result<(), GaveUp>, P) {
        if !self.may_park() {
            drop(self);
            task::parked_while_masked();
        }
        let (thread, arrival) = (sched::current(), request.arrival.unwrap_or_else(|| self.next_arrival()));
        let (level, woken, parcel) = (Cell::new(thread.level()), Cell::new(false), Cell::new(request.parcel));
        let waiter = Waiter { links: Links::new(arrival.0), thread, key: request.key, level, arrival, woken, parcel };
        let in_queue = AbortOnUnwind;
        // SAFETY: this function neither returns nor unwinds until the waiter has been removed.
        unsafe { self.insert(&waiter) };
        changed(&mut self);
        let (queue, mut masked) = self.unlock();
        {
            let _revealed = Revealed::new();
            queued();
        }
        let result = loop {
            let outcome = match request.cancellable {
                true => cancel::block(&mut masked, &thread.queued, request.deadline),
                false => sched::block(&mut masked, &thread.queued, request.deadline),
            };
            if outcome == Outcome::Woken {
                break Ok(());
            }
            let mut guard = queue.lock_under(masked);
            let result = guard.reconsider(&waiter, outcome, &changed);
            (_, masked) = guard.unlock();
            if let Some(result) = result {
                break result;
            }
        };
        // This acquires, unlike a plain store. A nudge that found this wait ended relies on that to make our next wait
        // read the new level.
        thread.queued.rearm();
        mem::forget(in_queue);
        if result == Err(GaveUp::Cancelled) {
            cancel::interrupt();
        }
        (result, waiter.parcel.into_inner())
    }

    /// Removes a waiter that gives up, or moves one that was nudged. Returns `None` if it is to go on waiting.
    #[cold]
    fn reconsider(
        &mut self,
        waiter: &Waiter<K, P>,
        outcome: Outcome,
        changed: &impl Fn(&mut Self),
    ) -> Option<Result<(), GaveUp>> {
        let gave_up = match outcome {
            _ if waiter.woken.get() => return Some(Ok(())),
            Outcome::TimedOut => Some(GaveUp::TimedOut),
            Outcome::Cancelled => Some(GaveUp::Cancelled),
            Outcome::Nudged | Outcome::Woken => None,
        };
        // We arm the wait before we read the level, so that a later change nudges us again.
        waiter.thread.queued.rearm();
        // SAFETY: only a waker removes another thread's waiter, and it would have set `woken`.
        unsafe {
            match gave_up {
                Some(_) => self.remove(waiter),
                None => self.change_level(waiter, waiter.thread.level()),
            }
        }
        changed(self);
        gave_up.map(Err)
    }
}

/// Stops an unwind from freeing a waiter that is still queued.
struct AbortOnUnwind;

impl Drop for AbortOnUnwind {
    fn drop(&mut self) {
        // loom unwinds its threads to report a deadlock, and runs none of them again.
        if !sys::MODELLED {
            sys::fatal("a thread unwound while it was in a wait queue");
        }
    }
}
