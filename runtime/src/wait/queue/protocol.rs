//! A waiter's life: it queues and sleeps, and is woken, moved or timed out.
//!
//! Invariant: the guard decides every race between a wake and a timeout. A waker unlinks the waiter and ends its wait
//! under the guard. A waiter that times out takes the guard to leave, and if it finds itself unlinked reports the wake
//! instead. So no wake is spent on a thread that gives up, and no waker touches a stack that has moved on.

use super::WaitQueueGuard;
use crate::facade::Cell;
use crate::interrupt::{self, Masked};
use crate::list::{Links, Node};
use crate::machine::clock::Moment;
use crate::machine::sanitizer::{Hidden, Revealed};
use crate::sched::record::{Owner, Record};
use crate::sched::wait::{Wait, Wakeup};
use crate::sched::{self, Placement};
use std::{mem, ptr::NonNull};

/// What a lock says about a thread as it queues.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    /// The lock's own word about this waiter.
    pub tag: usize,
    /// When it first came, which orders it among others of its priority. `NEVER` puts it last.
    pub since: Moment,
    /// Whether it has had a turn and lost, so that its place is near the front.
    pub again: bool,
    /// When it gives up.
    pub deadline: Moment,
}

impl Ticket {
    /// An untagged waiter at the back.
    #[inline]
    pub fn until(deadline: Moment) -> Self {
        Self { tag: 0, since: Moment::NEVER, again: false, deadline }
    }
}

/// A queued thread.
pub struct Waiter {
    links: Links<Waiter>,
    thread: &'static Record,
    /// Under the guard.
    tag: Cell<usize>,
    /// Its level and arrival: the order of the queue. Under the guard.
    rank: Cell<(u8, Moment)>,
    /// Set under the guard by the waker that unlinks it.
    message: Cell<Option<usize>>,
}

impl Node for Waiter {
    #[inline(always)]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Waiter {
    /// The tag of its ticket.
    #[inline]
    pub fn tag(&self) -> usize {
        self.tag.get()
    }

    /// The level that it is queued at.
    #[inline]
    pub fn level(&self) -> u8 {
        self.rank.get().0
    }

    /// The word that names its thread.
    #[inline]
    pub fn owner(&self) -> Owner {
        self.thread.owner()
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
    pub fn place(&mut self, placement: Placement) {
        self.held.placement = placement;
    }

    /// What reports know the queue by.
    #[inline]
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self.held.queue).addr()
    }

    /// Whether the caller could wait without a panic.
    #[inline]
    pub fn may_park(&self) -> bool {
        self.masked.is_outermost()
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
            interrupt::parked_while_masked();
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
        while !sched::block(&mut masked, &thread.queued, ticket.deadline) {
            let mut guard = queue.lock_under(masked);
            let stays = guard.reconsider(&waiter, &moved);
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
    fn reconsider(&mut self, waiter: &Waiter, moved: &impl Fn(&mut Self)) -> bool {
        if waiter.message.get().is_some() {
            return false;
        }
        let stays = !waiter.thread.queued.timed_out();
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
            oldest.as_ref().rank.set((best, Moment(0)));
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
                Wakeup::Futex(word) => crate::facade::futex_wake(word),
            }
        }
    }
}

/// Stops an unwind from freeing a waiter that is still queued.
struct AbortOnUnwind;

impl Drop for AbortOnUnwind {
    fn drop(&mut self) {
        // loom unwinds its threads to report a deadlock, and runs none of them again.
        if !cfg!(loom) {
            crate::machine::sys::fatal("a thread unwound while it was in a wait queue");
        }
    }
}
