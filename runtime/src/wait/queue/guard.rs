//! A wait queue and its guard: the spin lock that covers the waiters and one value.

use super::waiter::Waiter;
use crate::policy::Cause;
use crate::sched;
use crate::sys::UnsafeCell;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::sanitizer::Revealed;
use crate::task::list::List;
use crate::task::{Masked, Rank, RawSpinLock, TaskList, Wakeup};
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{fmt, mem};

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
    guard: RawSpinLock,
    /// Written under the guard. ORDERING: Relaxed; a reader without the guard needs its own order with the waiter.
    length: AtomicU32,
    pub(super) waiters: UnsafeCell<List<Waiter>>,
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
            Self { guard: RawSpinLock::new(), length: AtomicU32::new(0), waiters, value: UnsafeCell::new(value) }
        }
    }

    /// Masks interrupts and takes the guard.
    #[inline]
    pub fn lock(&self) -> WaitQueueGuard<'_, T> {
        self.lock_under(Masked::new())
    }

    #[inline(always)]
    pub(super) fn lock_under(&self, masked: Masked) -> WaitQueueGuard<'_, T> {
        let _revealed = Revealed::new();
        self.guard.acquire(&masked, Rank::WaitQueue);
        let held = Held { queue: self, woken: TaskList::new(), last: Wakeup::None, cause: Cause::Woken, _revealed };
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
    pub(super) held: Held<'a, T>,
    pub(super) masked: Masked,
}

/// The guard without its mask.
pub(super) struct Held<'a, T> {
    pub(super) queue: &'a WaitQueue<T>,
    /// Wake-ups to finish after the guard is released: the last, and the green threads before it.
    pub(super) woken: TaskList,
    pub(super) last: Wakeup,
    pub(super) cause: Cause,
    _revealed: Revealed,
}

impl<T> Drop for Held<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: a `Held` exists only while it holds the guard.
        unsafe { self.queue.guard.release() };
        if !matches!(self.last, Wakeup::None) {
            finish(
                mem::replace(&mut self.woken, TaskList::new()),
                mem::replace(&mut self.last, Wakeup::None),
                self.cause,
            );
        }
    }
}

fn finish(mut woken: TaskList, last: Wakeup, mut cause: Cause) {
    let masked = Masked::new();
    while let Some(thread) = woken.pop_front() {
        // Only the first may run next, or each would push the one before it aside.
        sched::ready(&masked, thread, mem::replace(&mut cause, Cause::Notified));
    }
    sched::deliver(&masked, last, cause);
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

    #[inline(always)]
    pub(super) fn waiters<R>(&mut self, f: impl FnOnce(&mut List<Waiter>) -> R) -> R {
        // SAFETY: we hold the guard, and `&mut self` bars any other borrow.
        self.held.queue.waiters.with_mut(|waiters| f(unsafe { &mut *waiters }))
    }

    #[inline(always)]
    pub(super) fn add_to_length(&mut self, change: i32) {
        let length = &self.held.queue.length;
        length.store(length.load(Relaxed).wrapping_add_signed(change), Relaxed);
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
