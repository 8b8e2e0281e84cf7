//! The counting semaphore: one word of permits, and the flag `WAKE`, which sends a post to the queue.
//!
//! Invariant: while the queue holds a waiter, either there are no permits and `WAKE` is set, or some thread is on its
//! way to the guard to make it so. A post that finds the flag clears it and wakes one waiter; that thread wakes the
//! next if permits remain, and sets the flag again if not. Other posts stay on the fast path meanwhile.
//!
//! A woken thread competes for its permit, as in Solaris, unless it is starving: see `starvation`.

use crate::starvation::{Claim, Tries, grant, is_starving};
use setpark_runtime::internal::atomic::AtomicUsize;
use setpark_runtime::internal::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use setpark_runtime::internal::cancel::Cancelled;
use setpark_runtime::internal::{Cause, Instant, Reason, waiting_for};
use setpark_runtime::internal::{WaitQueue, WaitQueueGuard};
use std::{fmt, ptr, time::Duration};

const WAKE: usize = 1;
const PERMIT: usize = 2;

/// A count of permits. [`wait`](Self::wait) takes one, sleeping while there are none; [`post`](Self::post) adds one.
///
/// ```
/// use setpark::{sync::Semaphore, thread};
///
/// let slots = Semaphore::new(2);
/// thread::scope(|scope| {
///     for _ in 0..10 {
///         scope.spawn(|| {
///             let _permit = slots.acquire(); // at most two threads are here at once
///         });
///     }
/// });
/// assert!(slots.try_wait() && slots.try_wait() && !slots.try_wait());
/// ```
pub struct Semaphore {
    word: AtomicUsize,
    queue: WaitQueue<(), (), Claim>,
}

impl Semaphore {
    /// The most permits that a semaphore can hold.
    pub const MAX_PERMITS: usize = usize::MAX / PERMIT;

    setpark_runtime::const_unless_loom! {
        /// A semaphore that holds `permits`.
        ///
        /// # Panics
        /// If that is more than [`MAX_PERMITS`](Self::MAX_PERMITS).
        #[track_caller]
        pub fn new(permits: usize) -> Self {
            assert!(permits <= Self::MAX_PERMITS, "too many permits: a Semaphore holds at most Semaphore::MAX_PERMITS");
            Self { word: AtomicUsize::new(permits * PERMIT), queue: WaitQueue::keyed(()) }
        }
    }

    /// Takes a permit if there is one.
    #[inline]
    pub fn try_wait(&self) -> bool {
        // ORDERING: Acquire pairs with the Release in `post`, and shows us what the poster did before.
        self.word.fetch_update(Acquire, Relaxed, |word| word.checked_sub(PERMIT)).is_ok()
    }

    /// Takes a permit, sleeping until there is one.
    ///
    /// # Panics
    /// If the caller has to park while it holds a `SpinLock` or the interrupt mask.
    #[inline]
    #[track_caller]
    pub fn wait(&self) {
        if !self.try_wait() {
            self.wait_slow(Instant::NEVER, false);
        }
    }

    /// As [`wait`](Self::wait), for at most `timeout`. Returns true if it took a permit.
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.try_wait() || self.wait_slow(Instant::after(timeout), false)
    }

    /// As [`wait`](Self::wait), but fails if it has to sleep and the caller's [scope](setpark_runtime::cancel) is
    /// cancelled. It has then taken no permit.
    #[inline]
    #[track_caller]
    pub fn wait_cancellable(&self) -> Result<(), Cancelled> {
        if self.try_wait() || self.wait_slow(Instant::NEVER, true) { Ok(()) } else { Err(Cancelled) }
    }

    /// As [`wait_cancellable`](Self::wait_cancellable), and posts when the guard is dropped.
    #[inline]
    #[track_caller]
    pub fn acquire_cancellable(&self) -> Result<SemaphoreGuard<'_>, Cancelled> {
        self.wait_cancellable().map(|()| SemaphoreGuard(self))
    }

    /// As [`wait`](Self::wait), and posts when the guard is dropped.
    #[inline]
    #[track_caller]
    pub fn acquire(&self) -> SemaphoreGuard<'_> {
        self.wait();
        SemaphoreGuard(self)
    }

    #[cold]
    #[track_caller]
    fn wait_slow(&self, deadline: Instant, cancellable: bool) -> bool {
        let _waiting = waiting_for(Reason::Semaphore, ptr::from_ref(self).addr());
        let mut tries = Tries::default();
        loop {
            let (now, mut queue) = (Instant::now(), self.queue.lock());
            if self.take_or_flag() {
                // We may have been the woken thread that the others were counting on.
                self.serve(&mut queue);
                return true;
            }
            if deadline <= now {
                return false;
            }
            let request = tries.next(&mut queue, (), now).until(deadline).cancellable(cancellable);
            // A waiter whose priority has risen serves the queue. Otherwise it would sleep beside a free permit until a
            // lower thread, woken earlier, got a CPU.
            match queue.wait_with(request, || (), |queue| self.serve(queue)) {
                (Ok(()), Claim::Granted) => return true,
                (Ok(()), _) => {}
                (Err(_), _) => return false,
            }
        }
    }

    /// Takes a permit, or if there is none sets `WAKE`. The caller holds the guard.
    fn take_or_flag(&self) -> bool {
        // ORDERING: as in `try_wait`. AcqRel, so that a permit that we hand over carries its poster's writes along.
        let before = self.word.fetch_update(AcqRel, Relaxed, |word| Some(word.checked_sub(PERMIT).unwrap_or(WAKE)));
        before.is_ok_and(|word| word >= PERMIT)
    }

    /// Restores the invariant: hands permits to starving waiters, and then wakes one waiter or sets the flag.
    fn serve(&self, queue: &mut WaitQueueGuard<'_, (), (), Claim>) {
        // The poster usually goes on running, and would only take the permit back from a thread that ran next.
        queue.set_cause(Cause::Notified);
        while let Some(starving) = queue.first_waiter(()).map(is_starving) {
            if !starving {
                // ORDERING: Relaxed, as no permit changes hands.
                if self.word.compare_exchange(0, WAKE, Relaxed, Relaxed).is_err_and(|word| word >= PERMIT) {
                    queue.wake_first(());
                }
                return;
            }
            if !self.take_or_flag() {
                return;
            }
            grant(queue, ());
        }
    }

    /// Adds a permit. It never parks, so it may be called under a `SpinLock`.
    ///
    /// # Panics
    /// If the semaphore holds [`MAX_PERMITS`](Self::MAX_PERMITS) already.
    #[inline]
    #[track_caller]
    pub fn post(&self) {
        // ORDERING: Release publishes our writes to whoever takes the permit.
        match self.word.fetch_update(
            Release,
            Relaxed,
            |word| if word == WAKE { None } else { word.checked_add(PERMIT) },
        ) {
            Ok(_) => {}
            Err(WAKE) => self.post_slow(),
            Err(_) => panic!("too many permits: a Semaphore holds at most Semaphore::MAX_PERMITS"),
        }
    }

    #[cold]
    fn post_slow(&self) {
        let mut queue = self.queue.lock();
        // A starving waiter gets the permit without its ever being in the word, where a newcomer could snatch it.
        if queue.first_waiter(()).is_some_and(is_starving) {
            return grant(&mut queue, ());
        }
        // ORDERING: Release, as in `post`.
        let _ = self.word.fetch_update(Release, Relaxed, |word| Some((word & !WAKE).saturating_add(PERMIT) & !WAKE));
        // Woken even if a newcomer has taken the permit by now: only a waiter that has lost can become starving.
        queue.set_cause(Cause::Notified);
        queue.wake_first(());
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore").field("permits", &(self.word.load(Relaxed) / PERMIT)).finish_non_exhaustive()
    }
}

/// A permit from [`Semaphore::acquire`]. Dropping it posts.
#[derive(Debug)]
#[must_use = "the permit is given back at once if this is dropped"]
pub struct SemaphoreGuard<'a>(&'a Semaphore);

impl Drop for SemaphoreGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.post();
    }
}
