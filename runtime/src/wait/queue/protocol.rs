//! A waiter's life: it queues and sleeps, and is woken, moved or timed out.
//!
//! Invariant: the guard decides every race between a wake and a timeout. A waker unlinks the waiter and ends its wait
//! under the guard. A waiter that times out takes the guard to leave, and if it finds itself unlinked reports the wake
//! instead. So no wake is spent on a thread that gives up, and no waker touches a stack that has moved on.

use super::guard::WaitQueueGuard;
use super::waiter::{Ticket, Waiter};
use crate::policy::Cause;
use crate::sched;
use crate::sys::sanitizer::{Hidden, Revealed};
use crate::sys::{self, Cell, Instant};
use crate::task::list::Links;
use crate::task::{Context, Masked, Outcome, Reason, Wait, Wakeup, parked_while_masked};
use std::{mem, ptr::NonNull, time::Duration};

impl<T> WaitQueueGuard<'_, T> {
    /// Queues the calling thread, releases the guard, and sleeps until woken. It never returns early.
    ///
    /// # Panics
    /// If the thread holds a `SpinLock`, another queue's guard or the interrupt mask.
    #[track_caller]
    pub fn wait(self) {
        let _waiting = sched::waiting_for(Reason::WaitQueue, self.address());
        self.wait_as(Ticket::until(Instant::NEVER), || ());
    }

    /// As [`wait`](Self::wait), for at most `timeout`. Returns true exactly when a wake counted this thread.
    #[track_caller]
    pub fn wait_timeout(self, timeout: Duration) -> bool {
        let _waiting = sched::waiting_for(Reason::WaitQueue, self.address());
        self.wait_as(Ticket::until(Instant::after(timeout)), || ()).is_some()
    }

    /// Wakes the first waiter. Returns false if there is none.
    #[inline]
    pub fn wake_one(&mut self) -> bool {
        self.wake_front(0)
    }

    /// Wakes every waiter, and says how many.
    pub fn wake_all(&mut self) -> usize {
        self.wake_where(usize::MAX, 0, |_| true)
    }
}

/// For setpark's own locks.
#[doc(hidden)]
impl<T> WaitQueueGuard<'_, T> {
    /// The waiters, first to last.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        // SAFETY: we hold the guard, and the list changes only through `&mut self`.
        self.held.queue.waiters.with(|waiters| unsafe { &*waiters }.iter())
    }

    /// Says where the first green thread that this guard wakes joins the run queue. The default is `Next`.
    #[inline]
    pub fn set_cause(&mut self, cause: Cause) {
        self.held.cause = cause;
    }

    /// What reports know the queue by.
    #[inline]
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self.held.queue).addr()
    }

    /// Whether the caller could wait without a panic.
    #[inline]
    pub fn may_park(&self) -> bool {
        Context::under(&self.masked) != Context::Masked
    }

    /// Queues the caller, releases the guard, calls `queued`, and sleeps. Returns the waker's message, or `None` at
    /// the deadline. `queued` runs masked, and the process aborts if it panics.
    #[inline]
    #[track_caller]
    pub fn wait_as(self, ticket: Ticket, queued: impl FnOnce()) -> Option<usize> {
        self.wait_watched(ticket, queued, |_| ())
    }

    /// As `wait_as`. Under the guard it calls `moved` once the caller is queued, and whenever it has been nudged or has
    /// given up. That may not panic either.
    #[inline]
    #[track_caller]
    pub fn wait_watched(mut self, ticket: Ticket, queued: impl FnOnce(), moved: impl Fn(&mut Self)) -> Option<usize> {
        if !self.may_park() {
            drop(self);
            parked_while_masked();
        }
        let thread = sched::current();
        let (rank, message) = (Cell::new((thread.level(), ticket.since)), Cell::new(None));
        let (waiter, listed) =
            (Waiter { links: Links::default(), thread, tag: Cell::new(ticket.tag), rank, message }, AbortOnUnwind);
        // SAFETY: this function neither returns nor unwinds until the waiter has been unlinked.
        unsafe { self.insert(&waiter, ticket.again) };
        moved(&mut self);
        let queue = self.held.queue;
        let mut masked = self.unlock();
        {
            let _revealed = Revealed::new();
            queued();
        }
        while let outcome @ (Outcome::TimedOut | Outcome::Nudged) =
            sched::block(&mut masked, &thread.queued, ticket.deadline)
        {
            let mut guard = queue.lock_under(masked);
            let stays = guard.reconsider(&waiter, outcome, &moved);
            masked = guard.unlock();
            if !stays {
                break;
            }
        }
        // Not a plain store: a nudge that found this wait ended counts on our next one to read the new level.
        thread.queued.rearm();
        mem::forget(listed);
        waiter.message.get()
    }

    /// Releases the guard, and keeps the mask.
    #[inline(always)]
    fn unlock(self) -> Masked {
        self.masked
    }

    /// # Safety
    /// `waiter` is in no queue, and stays where it is until it has been unlinked.
    #[inline(always)]
    unsafe fn insert(&mut self, waiter: &Waiter, near_front: bool) {
        let rank = waiter.rank.get();
        self.waiters(|waiters| {
            let previous = match near_front {
                true => waiters.iter().take_while(|other| other.rank.get() < rank).last(),
                false => waiters.iter_back().find(|other| other.rank.get() <= rank),
            };
            // SAFETY: as the caller promised.
            unsafe { waiters.insert(previous.map(NonNull::from), waiter) };
        });
        self.add_to_length(1);
    }

    /// Unlinks a waiter that has timed out, or moves one that was nudged. True if it is to go on waiting.
    #[cold]
    fn reconsider(&mut self, waiter: &Waiter, outcome: Outcome, moved: &impl Fn(&mut Self)) -> bool {
        if waiter.message.get().is_some() {
            return false;
        }
        let stays = outcome == Outcome::Nudged;
        // Before we read the level, so that a later change nudges us again.
        waiter.thread.queued.rearm();
        let (level, (queued_level, since)) = (waiter.thread.level(), waiter.rank.get());
        if !stays || level != queued_level {
            // SAFETY: only a waker unlinks it, and that leaves a message.
            self.waiters(|waiters| unsafe { waiters.remove(waiter) });
            self.add_to_length(-1);
        }
        if stays && level != queued_level {
            waiter.rank.set((level, since));
            // SAFETY: it has just been unlinked, and its thread is still in `wait_watched`.
            unsafe { self.insert(waiter, false) };
        }
        moved(self);
        stays
    }

    /// Whether the first waiter has a better level than the last.
    pub fn has_several_levels(&mut self) -> bool {
        self.waiters(|waiters| {
            waiters.iter().next().map(Waiter::level) != waiters.iter_back().next().map(Waiter::level)
        })
    }

    /// Moves to the front the waiter that has waited longest at a lower level than the first, and gives it a new tag.
    pub fn promote_oldest(&mut self, retag: impl FnOnce(&Waiter) -> usize) {
        let Some(best) = self.iter().next().map(Waiter::level) else { return };
        let lower = self.iter().filter(|waiter| waiter.level() > best);
        let Some(oldest) = lower.min_by_key(|waiter| waiter.rank.get().1).map(NonNull::from) else { return };
        // SAFETY: the waiter is in this queue, and cannot leave while we hold the guard.
        self.waiters(|waiters| unsafe {
            waiters.remove(oldest.as_ref());
            oldest.as_ref().rank.set((best, Instant(0)));
            oldest.as_ref().tag.set(retag(oldest.as_ref()));
            waiters.push_front(oldest.as_ref());
        });
    }

    /// Wakes the first waiter with `message`. It may run at once, so write what it will read first.
    #[inline]
    pub fn wake_front(&mut self, message: usize) -> bool {
        // SAFETY: the waiter is in this queue.
        self.waiters(|waiters| waiters.front()).map(|waiter| unsafe { self.wake(waiter, message) }).is_some()
    }

    /// Wakes the first `most` waiters that `chosen` accepts, and says how many.
    #[inline]
    pub fn wake_where(&mut self, most: usize, message: usize, mut chosen: impl FnMut(&Waiter) -> bool) -> usize {
        let (mut cursor, mut count) = (self.waiters(|waiters| waiters.front()), 0);
        while let Some(waiter) = cursor.filter(|_| count < most) {
            // SAFETY: the waiter is in this queue until we wake it, and is not touched afterwards.
            unsafe {
                cursor = self.waiters(|waiters| waiters.after(waiter));
                if chosen(waiter.as_ref()) {
                    self.wake(waiter, message);
                    count += 1;
                }
            }
        }
        count
    }

    /// # Safety
    /// `waiter` is in this queue.
    #[inline]
    unsafe fn wake(&mut self, waiter: NonNull<Waiter>, message: usize) {
        // SAFETY: a waiter stays until its wait is woken, or until it has had the guard.
        let wakeup = unsafe {
            self.waiters(|waiters| waiters.remove(waiter.as_ref()));
            waiter.as_ref().message.set(Some(message));
            Wait::wake(&waiter.as_ref().thread.queued)
        };
        self.add_to_length(-1);
        if !matches!(wakeup, Wakeup::None) {
            let _hidden = Hidden::new();
            match mem::replace(&mut self.held.last, wakeup) {
                Wakeup::None => {}
                Wakeup::Enqueue(thread) => self.held.woken.push_back(thread),
                // There is no room to remember more than one OS thread.
                Wakeup::Futex(word) => sys::futex_wake(word),
            }
        }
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
