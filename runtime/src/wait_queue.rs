//! The guarded queue that every lock waits in.
//!
//! A waiter does it the Solaris way: take the guard, queue, `setpark`, drop the guard, `park`. Its place in the queue
//! is on its own stack, so waiting allocates nothing.
//!
//! Invariant: the guard decides every race between a wake and a timeout. A waker unlinks the waiter and ends its wait
//! under the guard. A waiter that times out takes the guard to leave, and if it finds itself unlinked reports the wake
//! instead. So no wake is spent on a thread that gives up, and no waker touches a stack that has moved on.

use crate::activity::Reason;
use crate::facade::atomic::{AtomicU32, Ordering::Relaxed};
use crate::facade::{Cell, UnsafeCell};
use crate::guarded::GuardLock;
use crate::interrupt::{self, Masked};
use crate::list::{Links, List, Node};
use crate::machine::clock::Moment;
use crate::machine::sanitizer::{Hidden, Revealed};
use crate::sched::record::{Owner, Record, Threads};
use crate::sched::wait::{Wait, Wakeup};
use crate::sched::{self, Placement};
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{fmt, mem, ptr::NonNull, time::Duration};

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
    tag: usize,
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
        self.tag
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

/// A queue of sleeping threads and a value, both under one spin lock: the *guard*.
///
/// Waiters wake by priority, then by arrival. The guard masks interrupts, so keep what you do under it short, and do
/// not lock the same queue again.
///
/// ```
/// use setpark::park::WaitQueue;
///
/// static GATE: WaitQueue<bool> = WaitQueue::new(false);
///
/// let waiter = setpark::thread::spawn(|| {
///     let open = GATE.lock();
///     if !*open {
///         open.wait();
///     }
/// });
/// let mut open = GATE.lock();
/// *open = true;
/// open.wake_all();
/// drop(open);
/// waiter.join().unwrap();
/// ```
pub struct WaitQueue<T = ()> {
    guard: GuardLock,
    /// Written under the guard. ORDERING: Relaxed; a reader without the guard needs its own order with the waiter.
    length: AtomicU32,
    waiters: UnsafeCell<List<Waiter>>,
    value: UnsafeCell<T>,
}

// SAFETY: the guard gives the value and the list to one thread at a time.
unsafe impl<T: Send> Sync for WaitQueue<T> {}
impl<T: UnwindSafe> UnwindSafe for WaitQueue<T> {}
impl RefUnwindSafe for WaitQueue {}

impl<T> WaitQueue<T> {
    crate::const_unless_loom! {
        /// An empty queue.
        pub fn new(value: T) -> Self {
            let waiters = UnsafeCell::new(List::new());
            Self { guard: GuardLock::new(), length: AtomicU32::new(0), waiters, value: UnsafeCell::new(value) }
        }
    }

    /// Masks interrupts and takes the guard.
    #[inline]
    pub fn lock(&self) -> WaitQueueGuard<'_, T> {
        self.lock_under(Masked::new())
    }

    #[inline(always)]
    fn lock_under(&self, masked: Masked) -> WaitQueueGuard<'_, T> {
        let _revealed = Revealed::new();
        self.guard.acquire(&masked);
        let held =
            Held { queue: self, woken: Threads::new(), last: Wakeup::None, placement: Placement::Next, _revealed };
        WaitQueueGuard { held, masked }
    }

    /// Whether no thread waits, without taking the guard. A waiter is counted before it releases anything.
    #[doc(hidden)]
    #[inline]
    pub fn seems_empty(&self) -> bool {
        self.length.load(Relaxed) == 0
    }
}

impl<T: Default> Default for WaitQueue<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> fmt::Debug for WaitQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WaitQueue").field("waiters", &self.length.load(Relaxed)).finish_non_exhaustive()
    }
}

/// Holds the guard of a [`WaitQueue`], and lends its value. Threads woken through it run once it is dropped.
#[must_use = "the guard is released at once if this is dropped"]
pub struct WaitQueueGuard<'a, T = ()> {
    // In this order, so that the mask outlasts the guard.
    held: Held<'a, T>,
    masked: Masked,
}

/// The guard without its mask.
struct Held<'a, T> {
    queue: &'a WaitQueue<T>,
    /// Wake-ups to finish after the guard is released: the last, and the green threads before it.
    woken: Threads,
    last: Wakeup,
    placement: Placement,
    _revealed: Revealed,
}

impl<T> Drop for Held<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: a `Held` exists only while it holds the guard.
        unsafe { self.queue.guard.release() };
        if !matches!(self.last, Wakeup::None) {
            finish(
                mem::replace(&mut self.woken, Threads::new()),
                mem::replace(&mut self.last, Wakeup::None),
                self.placement,
            );
        }
    }
}

fn finish(mut woken: Threads, last: Wakeup, mut placement: Placement) {
    let masked = Masked::new();
    while let Some(thread) = woken.pop_front() {
        // Only the first may run next, or each would push the one before it aside.
        sched::ready(&masked, thread, mem::replace(&mut placement, Placement::Fresh));
    }
    sched::deliver(&masked, last, placement);
}

impl<T> WaitQueueGuard<'_, T> {
    /// How many threads wait.
    #[inline]
    pub fn len(&self) -> usize {
        self.held.queue.length.load(Relaxed) as usize
    }

    /// Whether no thread waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Queues the calling thread, releases the guard, and sleeps until woken. It never returns early.
    ///
    /// # Panics
    /// If the thread holds a `SpinLock`, another queue's guard or the interrupt mask.
    #[track_caller]
    pub fn wait(self) {
        let _waiting = sched::waiting_for(Reason::WaitQueue, self.address());
        self.wait_as(Ticket::until(Moment::NEVER), || ());
    }

    /// As [`wait`](Self::wait), for at most `timeout`. Returns true exactly when a wake counted this thread.
    #[track_caller]
    pub fn wait_timeout(self, timeout: Duration) -> bool {
        let _waiting = sched::waiting_for(Reason::WaitQueue, self.address());
        self.wait_as(Ticket::until(Moment::after(timeout)), || ()).is_some()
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

    #[inline(always)]
    fn waiters<R>(&mut self, f: impl FnOnce(&mut List<Waiter>) -> R) -> R {
        // SAFETY: we hold the guard, and `&mut self` bars any other borrow.
        self.held.queue.waiters.with_mut(|waiters| f(unsafe { &mut *waiters }))
    }

    #[inline(always)]
    fn add_to_length(&mut self, change: i32) {
        let length = &self.held.queue.length;
        length.store(length.load(Relaxed).wrapping_add_signed(change), Relaxed);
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
            (Waiter { links: Links::default(), thread, tag: ticket.tag, rank, message }, AbortOnUnwind);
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
        thread.queued.reset();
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

impl<T> Deref for WaitQueueGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: we hold the guard.
        self.held.queue.value.with(|value| unsafe { &*value })
    }
}

impl<T> DerefMut for WaitQueueGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: we hold the guard, and `&mut self` bars any other borrow.
        self.held.queue.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T: fmt::Debug> fmt::Debug for WaitQueueGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
