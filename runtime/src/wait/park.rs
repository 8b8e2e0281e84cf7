//! Parking, as Solaris has it: one thread sleeps, another wakes it.
//!
//! A lock that sleeps has a gap between "I have queued myself and dropped the guard" and "I am asleep". A wake-up that
//! falls into that gap would be lost. [`setpark`] closes it: it says "I am about to park" while the guard is still
//! held, and from then on an [`unpark`](Unparker::unpark) makes [`park`](Parker::park) return at once.
//!
//! Both green and OS threads can be either end.
//!
//! # Example
//! The textbook's lock: a guard, a flag and a queue.
//!
//! ```
//! use setpark::park::{Unparker, setpark};
//! use setpark::sync::SpinLock;
//! use std::collections::VecDeque;
//!
//! #[derive(Default)]
//! struct QueueLock(SpinLock<State>); // the guard
//!
//! #[derive(Default)]
//! struct State {
//!     flag: bool,
//!     queue: VecDeque<Unparker>,
//! }
//!
//! impl QueueLock {
//!     fn lock(&self) {
//!         let mut guard = self.0.lock();
//!         if std::mem::replace(&mut guard.flag, true) {
//!             let (parker, unparker) = setpark();
//!             guard.queue.push_back(unparker);
//!             drop(guard);
//!             parker.park(); // we wake as the holder
//!         }
//!     }
//!
//!     fn unlock(&self) {
//!         let mut guard = self.0.lock();
//!         match guard.queue.pop_front() {
//!             Some(next) => _ = next.unpark(), // the flag stays set: the lock is handed over
//!             None => guard.flag = false,
//!         }
//!     }
//! }
//! # use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
//! # let (lock, count) = (QueueLock::default(), AtomicU32::new(0));
//! # setpark::thread::scope(|scope| {
//! #     for _ in 0..8 {
//! #         scope.spawn(|| {
//! #             for _ in 0..1000 {
//! #                 lock.lock();
//! #                 let seen = count.load(Relaxed);
//! #                 setpark::thread::yield_now();
//! #                 count.store(seen + 1, Relaxed);
//! #                 lock.unlock();
//! #             }
//! #         });
//! #     }
//! # });
//! # assert_eq!(count.into_inner(), 8000);
//! ```

// The states and their invariant are in `task::wait`.

use crate::policy::Cause;
use crate::sched;
use crate::sys::Instant;
use crate::task::wait::{Generation, LastingWait};
use crate::task::{Masked, Outcome, Reason, Task, Wait, assert_may_park};
use std::{fmt, time::Duration};

pub use super::queue::{WaitQueue, WaitQueueGuard};

/// Arms one wait for the calling thread, and returns its two ends.
///
/// An unpark after this is never lost. One that comes after the wait has ended does nothing, and cannot wake a later
/// wait. Waits nest: the thread may park on something else before it parks on this one.
pub fn setpark() -> (Parker, Unparker) {
    let thread = sched::current();
    loop {
        // Masked, as an alarm's handler runs on this thread and may use the list too.
        let masked = Masked::new();
        let unused = thread.unused_waits.get().inspect(|first| thread.unused_waits.set(first.next.get()));
        drop(masked);
        // A thread allocates only if it has more waits armed at once than any before it on this task.
        let lasting = unused.unwrap_or_else(|| Box::leak(Box::new(LastingWait::new())));
        if let Some(generation) = lasting.wait.next_generation() {
            return (Parker { lasting }, Unparker { wait: &lasting.wait, generation });
        }
    }
}

/// The sleeping end of a wait. It stays on the thread that made it; dropping it ends the wait.
#[must_use = "dropping a Parker ends its wait"]
pub struct Parker {
    lasting: &'static LastingWait<Task>,
}

impl Parker {
    /// Sleeps until the wait is unparked, which may have happened already. It never returns early.
    ///
    /// # Panics
    /// If the thread holds a `SpinLock` or the interrupt mask.
    #[track_caller]
    pub fn park(self) {
        self.park_until(Instant::NEVER);
    }

    /// As [`park`](Self::park), for at most `timeout`. Returns true if unparked, which is exactly when some call of
    /// [`Unparker::unpark`] returns true.
    #[track_caller]
    pub fn park_timeout(self, timeout: Duration) -> bool {
        self.park_until(Instant::after(timeout))
    }

    #[track_caller]
    fn park_until(self, deadline: Instant) -> bool {
        assert_may_park();
        let _waiting = sched::waiting_for(Reason::Unpark, 0);
        sched::block(&mut Masked::new(), &self.lasting.wait, deadline) == Outcome::Woken
    }
}

impl Drop for Parker {
    fn drop(&mut self) {
        // SAFETY: the wait is never freed. Its thread is running, so there is nobody to wake.
        let _ = unsafe { Wait::expire(&self.lasting.wait) };
        let (thread, _masked) = (sched::current(), Masked::new());
        self.lasting.next.set(thread.unused_waits.replace(Some(self.lasting)));
    }
}

/// The waking end of a wait. It can be cloned, sent anywhere and kept for any time.
#[derive(Clone)]
pub struct Unparker {
    wait: &'static Wait,
    generation: Generation,
}

impl Unparker {
    /// Wakes the thread, or keeps it from sleeping. All that the caller did before is visible to it.
    ///
    /// Returns false if the wait had ended: it timed out, was dropped, or was unparked already. A lock then wakes its
    /// next waiter instead. This never parks or allocates, so it may be called under a `SpinLock`.
    pub fn unpark(&self) -> bool {
        let masked = Masked::new();
        self.wait.wake_generation(self.generation).map(|wakeup| sched::deliver(&masked, wakeup, Cause::Woken)).is_some()
    }
}

impl fmt::Debug for Parker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Parker").finish_non_exhaustive()
    }
}

impl fmt::Debug for Unparker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Unparker").finish_non_exhaustive()
    }
}
