//! The wait queue and its guard: all that a thread can do with the queue's spin lock held, apart from waiting.

use super::tree::Tree;
use super::waiter::{Arrival, Waiter};
use crate::policy::Cause;
use crate::sched;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::sanitizer::{Hidden, Revealed};
use crate::sys::{self, UnsafeCell, fork::Process};
use crate::task::{Masked, Rank, RawSpinLock, TaskList, Wait, Wakeup};
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{fmt, iter, mem, ptr::NonNull};

/// A queue of sleeping threads and a value, both under one spin lock: the *guard*.
///
/// Waiters wake by priority, then by arrival. The guard masks interrupts, so keep what you do under it short, and do
/// not lock the same queue again. The parameters `K` and `P` are for setpark's own locks.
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
pub struct WaitQueue<T = (), K = (), P = ()> {
    lock: RawSpinLock,
    /// Written under the lock. ORDERING: Relaxed; a reader without the lock needs its own order with the waiter.
    length: AtomicU32,
    line: UnsafeCell<Line<K, P>>,
    value: UnsafeCell<T>,
}

struct Line<K, P> {
    waiters: Tree<Waiter<K, P>>,
    last_arrival: Arrival,
    /// The process whose threads the waiters are.
    process: Process,
}

// SAFETY: the lock gives the value and the waiters to one thread at a time.
unsafe impl<T: Send, K: Send, P: Send> Sync for WaitQueue<T, K, P> {}
impl<T: UnwindSafe, K, P> UnwindSafe for WaitQueue<T, K, P> {}
impl<K, P> RefUnwindSafe for WaitQueue<(), K, P> {}

impl<T> WaitQueue<T> {
    crate::const_unless_loom! {
        /// An empty queue.
        pub fn new(value: T) -> Self {
            Self::keyed(value)
        }
    }
}

impl<T, K, P> WaitQueue<T, K, P> {
    crate::const_unless_loom! {
        /// An empty queue whose waiters have keys or parcels.
        #[doc(hidden)]
        pub fn keyed(value: T) -> Self {
            let line = UnsafeCell::new(Line { waiters: Tree::new(), last_arrival: Arrival(0), process: Process(0) });
            Self { lock: RawSpinLock::new(), length: AtomicU32::new(0), line, value: UnsafeCell::new(value) }
        }
    }

    /// Masks interrupts and takes the guard.
    #[inline]
    pub fn lock(&self) -> WaitQueueGuard<'_, T, K, P> {
        self.lock_under(Masked::new())
    }

    #[inline(always)]
    pub(super) fn lock_under(&self, masked: Masked) -> WaitQueueGuard<'_, T, K, P> {
        let guard = WaitQueueGuard { locked: self.acquire(&masked), masked: Some(masked) };
        self.line.with_mut(|line| {
            // SAFETY: we hold the lock, and the guard has lent nothing yet.
            let line = unsafe { &mut *line };
            // The child of a `fork` has none of the threads that waited in its parent.
            if !self.seems_empty() && line.process != Process::current() {
                line.waiters = Tree::new();
                self.length.store(0, Relaxed);
            }
        });
        guard
    }

    #[inline(always)]
    fn acquire(&self, masked: &Masked) -> Locked<'_, T, K, P> {
        let _revealed = Revealed::new();
        self.lock.acquire(masked, Rank::WaitQueue);
        Locked { queue: self, woken: TaskList::new(), last: Wakeup::None, cause: Cause::Woken, _revealed }
    }

    /// Lends the guard to the scheduler loop, which may use no thread-local. The green threads that `f` wakes are added
    /// to `woken`, for the caller to enqueue.
    #[doc(hidden)]
    #[inline]
    pub fn with_batch<R>(
        &self,
        masked: &Masked,
        woken: &mut TaskList,
        f: impl FnOnce(&mut WaitQueueGuard<'_, T, K, P>) -> R,
    ) -> R {
        let mut guard = WaitQueueGuard { locked: self.acquire(masked), masked: None };
        let result = f(&mut guard);
        guard.locked.remember(Wakeup::None);
        guard.locked.woken.by_ref().for_each(|thread| woken.push_back(thread));
        result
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

impl<T, K, P> fmt::Debug for WaitQueue<T, K, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WaitQueue").field("waiters", &self.length.load(Relaxed)).finish_non_exhaustive()
    }
}

/// Holds the guard of a [`WaitQueue`], and lends its value. Threads woken through it run once it is dropped.
#[must_use = "the guard is released at once if this is dropped"]
pub struct WaitQueueGuard<'a, T = (), K = (), P = ()> {
    // In this order, so that the mask outlasts the lock.
    locked: Locked<'a, T, K, P>,
    /// `None` in `with_batch`, whose caller has the mask.
    masked: Option<Masked>,
}

/// Holds a queue's spin lock, and the wake-ups that are to be finished once it is released.
struct Locked<'a, T, K, P> {
    queue: &'a WaitQueue<T, K, P>,
    /// The latest wake-up, and the green threads of those before it.
    last: Wakeup,
    woken: TaskList,
    cause: Cause,
    _revealed: Revealed,
}

impl<T, K, P> Locked<'_, T, K, P> {
    /// Makes `wakeup` the latest.
    #[inline]
    fn remember(&mut self, wakeup: Wakeup) {
        let _hidden = Hidden::new();
        match mem::replace(&mut self.last, wakeup) {
            Wakeup::None => {}
            Wakeup::Enqueue(thread) => self.woken.push_back(thread),
            // There is no room to remember more than one OS thread.
            Wakeup::Futex(word) => sys::futex_wake(word),
        }
    }
}

impl<T, K, P> Drop for Locked<'_, T, K, P> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: a `Locked` exists only while it holds the lock.
        unsafe { self.queue.lock.release() };
        if !matches!(self.last, Wakeup::None) {
            let woken = mem::replace(&mut self.woken, TaskList::new());
            finish(woken, mem::replace(&mut self.last, Wakeup::None), self.cause);
        }
    }
}

fn finish(woken: TaskList, last: Wakeup, mut cause: Cause) {
    let masked = Masked::new();
    for thread in woken {
        // Only the first may run next, or each would push the one before it aside.
        sched::ready(&masked, thread, mem::replace(&mut cause, Cause::Notified));
    }
    sched::deliver(&masked, last, cause);
}

impl<T> WaitQueueGuard<'_, T> {
    /// Wakes the first waiter. Returns false if there is none.
    #[inline]
    pub fn wake_one(&mut self) -> bool {
        self.wake_first(())
    }
}

impl<T, K: Copy + Ord, P> WaitQueueGuard<'_, T, K, P> {
    /// How many threads wait.
    #[inline]
    pub fn len(&self) -> usize {
        self.locked.queue.length.load(Relaxed) as usize
    }

    /// Whether no thread waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Wakes every waiter, and says how many.
    pub fn wake_all(&mut self) -> usize {
        let count = self.len();
        while self.wake(|queue| queue.waiters().first()) {}
        count
    }
}

/// For setpark's own locks. A public method here hides any of the same name that the value has, so avoid common names.
#[doc(hidden)]
impl<'a, T, K: Copy + Ord, P> WaitQueueGuard<'a, T, K, P> {
    /// The first waiter that has `key`.
    #[inline]
    pub fn first_waiter(&self, key: K) -> Option<&Waiter<K, P>> {
        let first = self.waiters().first()?;
        if first.key >= key { Some(first) } else { self.first_from(key, 0) }.filter(|waiter| waiter.key == key)
    }

    /// The first waiter of each key at each level.
    pub fn first_waiters(&self) -> impl Iterator<Item = &Waiter<K, P>> {
        iter::successors(self.waiters().first(), |waiter| self.first_from(waiter.key, waiter.level() + 1))
    }

    #[inline(always)]
    fn first_from(&self, key: K, level: u8) -> Option<&Waiter<K, P>> {
        self.waiters().first_from(&(key, level, Arrival(0)))
    }

    /// Wakes the first waiter that has `key`, if there is one. It may run at once, so first write what it will read.
    #[inline]
    pub fn wake_first(&mut self, key: K) -> bool {
        self.wake(|queue| queue.first_waiter(key))
    }

    /// Wakes the first `most` waiters that have `key`, and says how many.
    #[inline]
    pub fn wake_up_to(&mut self, key: K, most: usize) -> usize {
        (0..most).take_while(|_| self.wake_first(key)).count()
    }

    /// Moves the first waiter that has `key` and is at level `from` up among those at level `to`.
    pub fn promote_waiter(&mut self, key: K, from: u8, to: u8) {
        let Some(waiter) = self.first_from(key, from).map(NonNull::from) else { return };
        // SAFETY: the waiter is in this queue, and cannot leave while we hold the lock.
        unsafe { self.change_level(waiter.as_ref(), to) };
    }

    /// A number that is later than the arrival of every waiter so far.
    #[inline]
    pub fn next_arrival(&mut self) -> Arrival {
        let last = &mut self.line().last_arrival;
        last.0 += 1;
        *last
    }

    /// Says why the first green thread that this guard wakes is runnable, which decides how soon it runs.
    #[inline]
    pub fn set_cause(&mut self, cause: Cause) {
        self.locked.cause = cause;
    }

    /// What reports know the queue by.
    #[inline]
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self.locked.queue).addr()
    }

    /// Wakes the waiter that `choose` picks, if it picks one.
    #[inline(always)]
    fn wake(&mut self, choose: impl FnOnce(&Self) -> Option<&Waiter<K, P>>) -> bool {
        let Some(waiter) = choose(self).map(NonNull::from) else { return false };
        // SAFETY: the waiter is in this queue. It stays until its wait is woken, and is not touched after that.
        let wakeup = unsafe {
            self.remove(waiter.as_ref());
            waiter.as_ref().woken.set(true);
            Wait::wake(&waiter.as_ref().thread.queued)
        };
        if !matches!(wakeup, Wakeup::None) {
            self.locked.remember(wakeup);
        }
        true
    }

    /// # Safety
    /// `waiter` is in no queue, and stays where it is until it has been removed.
    #[inline(always)]
    pub(super) unsafe fn insert(&mut self, waiter: &Waiter<K, P>) {
        // SAFETY: as the caller promised. Only `change_level` changes a rank.
        unsafe { self.line().waiters.insert(waiter) };
        self.line().process = Process::current();
        self.locked.queue.length.store(self.len() as u32 + 1, Relaxed);
    }

    /// # Safety
    /// `waiter` is in this queue.
    #[inline(always)]
    pub(super) unsafe fn remove(&mut self, waiter: &Waiter<K, P>) {
        // SAFETY: as the caller promised.
        unsafe { self.line().waiters.remove(waiter) };
        self.locked.queue.length.store(self.len() as u32 - 1, Relaxed);
    }

    /// Moves `waiter` to its place at another level. The length stays as it is, for `seems_empty` may be reading it.
    ///
    /// # Safety
    /// `waiter` is in this queue.
    pub(super) unsafe fn change_level(&mut self, waiter: &Waiter<K, P>, level: u8) {
        // SAFETY: as the caller promised, and the waiter is out of the tree while its rank changes.
        unsafe {
            self.line().waiters.remove(waiter);
            waiter.level.set(level);
            self.line().waiters.insert(waiter);
        }
    }

    /// Whether the guard's mask is the caller's only one.
    #[inline(always)]
    pub(super) fn may_park(&self) -> bool {
        self.masked.as_ref().is_some_and(Masked::is_outermost)
    }

    /// Releases the lock, and keeps the mask.
    #[inline(always)]
    pub(super) fn unlock(self) -> (&'a WaitQueue<T, K, P>, Masked) {
        (self.locked.queue, self.masked.unwrap_or_else(Masked::new))
    }

    #[inline(always)]
    fn waiters(&self) -> &Tree<Waiter<K, P>> {
        // SAFETY: we hold the lock, and the tree changes only through `&mut self`.
        self.locked.queue.line.with(|line| unsafe { &(*line).waiters })
    }

    #[inline(always)]
    fn line(&mut self) -> &mut Line<K, P> {
        // SAFETY: we hold the lock, and `&mut self` bars any other borrow.
        self.locked.queue.line.with_mut(|line| unsafe { &mut *line })
    }
}

impl<T, K, P> Deref for WaitQueueGuard<'_, T, K, P> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: we hold the lock.
        self.locked.queue.value.with(|value| unsafe { &*value })
    }
}

impl<T, K, P> DerefMut for WaitQueueGuard<'_, T, K, P> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: we hold the lock, and `&mut self` bars any other borrow.
        self.locked.queue.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T: fmt::Debug, K, P> fmt::Debug for WaitQueueGuard<'_, T, K, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
