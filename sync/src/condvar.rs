//! The condition variable: a wait queue, and nothing more.
//!
//! Invariant: a waiter queues *before* it unlocks the mutex. Whoever then changes the condition, under that mutex,
//! finds it in the queue, so the notification cannot fall between the waiter's test and its sleep.

use crate::mutex::MutexGuard;
use setpark_runtime::internal::cancel::Cancelled;
use setpark_runtime::internal::{Instant, Reason, Request, waiting_for};
use setpark_runtime::park::WaitQueue;
use std::sync::{LockResult, PoisonError};
use std::{fmt, mem, ptr, time::Duration};

/// Whether a timed wait on a [`Condvar`] ran out of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// True if the time ran out.
    #[must_use]
    pub fn timed_out(&self) -> bool {
        self.0
    }
}

/// Lets threads sleep until another says that something under a [`Mutex`](crate::Mutex) has changed. It is used as
/// [`std::sync::Condvar`] is.
///
/// A woken thread competes for the mutex, and the condition may be false again by then: wait in a loop.
///
/// ```
/// use setpark::sync::{Condvar, Mutex};
///
/// let (ready, changed) = (Mutex::new(false), Condvar::new());
/// setpark::thread::scope(|scope| {
///     scope.spawn(|| {
///         *ready.lock().unwrap() = true;
///         changed.notify_one();
///     });
///     assert!(*changed.wait_while(ready.lock().unwrap(), |ready| !*ready).unwrap());
/// });
/// ```
#[derive(Default)]
pub struct Condvar {
    queue: WaitQueue,
}

impl Condvar {
    setpark_runtime::const_unless_loom! {
        /// A condition variable that nobody waits on.
        #[inline]
        #[must_use]
        pub fn new() -> Self {
            Self { queue: WaitQueue::new(()) }
        }
    }

    /// Unlocks the mutex, sleeps until notified, and locks it again. The error means that it is poisoned.
    ///
    /// # Panics
    /// If the caller holds a `SpinLock` or the interrupt mask, or if waiting for the mutex again would deadlock.
    #[track_caller]
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> LockResult<MutexGuard<'a, T>> {
        let (guard, _) = self.sleep(guard, Request::new(()));
        guard.mutex.poison.wrap(guard)
    }

    /// Waits for as long as `condition` holds.
    #[track_caller]
    pub fn wait_while<'a, T, F>(&self, mut guard: MutexGuard<'a, T>, mut condition: F) -> LockResult<MutexGuard<'a, T>>
    where
        F: FnMut(&mut T) -> bool,
    {
        while condition(&mut guard) {
            guard = self.wait(guard)?;
        }
        Ok(guard)
    }

    /// As [`wait`](Self::wait), for at most `timeout`. A thread that reports a timeout has used up no notification.
    #[track_caller]
    pub fn wait_timeout<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        timeout: Duration,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        let (guard, notified) = self.sleep(guard, Request::new(()).until(Instant::after(timeout)));
        guard.mutex.poison.wrap((guard, WaitTimeoutResult(!notified)))
    }

    /// As [`wait_timeout`](Self::wait_timeout), in milliseconds. The flag is false if the time ran out.
    #[deprecated(note = "use `wait_timeout`")]
    #[track_caller]
    pub fn wait_timeout_ms<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        milliseconds: u32,
    ) -> LockResult<(MutexGuard<'a, T>, bool)> {
        let deadline = Instant::after(Duration::from_millis(milliseconds.into()));
        let (guard, notified) = self.sleep(guard, Request::new(()).until(deadline));
        guard.mutex.poison.wrap((guard, notified))
    }

    /// Waits for as long as `condition` holds, but at most `timeout`. It reports a timeout only if that still holds.
    #[track_caller]
    pub fn wait_timeout_while<'a, T, F>(
        &self,
        mut guard: MutexGuard<'a, T>,
        timeout: Duration,
        mut condition: F,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)>
    where
        F: FnMut(&mut T) -> bool,
    {
        let deadline = Instant::after(timeout);
        while condition(&mut guard) {
            if deadline.has_passed() {
                return Ok((guard, WaitTimeoutResult(true)));
            }
            let notified;
            (guard, notified) = self.sleep(guard, Request::new(()).until(deadline));
            if guard.mutex.is_poisoned() {
                return Err(PoisonError::new((guard, WaitTimeoutResult(!notified))));
            }
        }
        Ok((guard, WaitTimeoutResult(false)))
    }

    /// As [`wait`](Self::wait), but also returns when the caller's [scope](setpark_runtime::cancel) is cancelled.
    ///
    /// It holds the mutex again either way. A thread that reports a cancellation has used up no notification.
    #[track_caller]
    pub fn wait_cancellable<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
    ) -> LockResult<(MutexGuard<'a, T>, Result<(), Cancelled>)> {
        let (guard, notified) = self.sleep(guard, Request::new(()).cancellable(true));
        guard.mutex.poison.wrap((guard, if notified { Ok(()) } else { Err(Cancelled) }))
    }

    /// Holds the mutex again when it returns, and says whether the caller was notified.
    #[inline]
    #[track_caller]
    fn sleep<'a, T>(&self, guard: MutexGuard<'a, T>, request: Request) -> (MutexGuard<'a, T>, bool) {
        let (mutex, entry) = (guard.mutex, guard.entry);
        let unlock = || {
            // Dropping the guard could poison the mutex. Keeping it would unlock the mutex a second time, if taking it
            // again panicked at a deadlock.
            mem::forget(guard);
            // SAFETY: the guard held the lock, and is gone.
            unsafe { mutex.raw.unlock() };
        };
        mutex.label.release();
        let waiting = waiting_for(Reason::Condvar, ptr::from_ref(self).addr());
        let notified = self.queue.lock().wait_then(request, unlock).is_ok();
        drop(waiting);
        mutex.raw.lock(&mutex.label, || Instant::NEVER);
        // SAFETY: an untimed lock returns only with the lock.
        (unsafe { MutexGuard::new(mutex, entry) }, notified)
    }

    /// Wakes the first waiter, if there is one.
    #[inline]
    pub fn notify_one(&self) {
        // The mutex orders this look after the queuing of any waiter that missed the change.
        if !self.queue.seems_empty() {
            self.queue.lock().wake_one();
        }
    }

    /// Wakes every waiter.
    #[inline]
    pub fn notify_all(&self) {
        if !self.queue.seems_empty() {
            self.queue.lock().wake_all();
        }
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar").finish_non_exhaustive()
    }
}
