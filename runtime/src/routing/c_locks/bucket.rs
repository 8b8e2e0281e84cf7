//! The green threads that wait for some pthread locks: those whose addresses hash to one bucket.
//!
//! Invariant: an unlock either finds a waiter queued, or comes before that waiter's last try at the lock. The waiter
//! counts itself, and then tries and queues under one hold of the bucket's lock. The unlocker releases the pthread
//! lock, and then reads the count and takes the bucket's lock.
//!
//! The lock is not handed over, so a woken waiter may find it taken again. The new holder's unlock then wakes it.

use crate::sys::Instant;
use crate::sys::atomic::Ordering::{Relaxed, SeqCst};
use crate::sys::atomic::{AtomicU32, fence};
use crate::wait::Request;
use crate::wait::park::WaitQueue;
use std::time::Duration;

/// How much longer each of a waiter's sleeps is than the one before. A wait of a second then takes seven tries.
const SLEEP_GROWTH: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Want {
    /// A mutex, or an rwlock for writing.
    Exclusive,
    /// The same, for a thread that has been woken once and found the lock taken again.
    Overdue,
    /// An rwlock for reading.
    Shared,
    /// A condition variable's signal.
    Signal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parked {
    /// `should_park` returned false.
    No,
    Woken,
    TimedOut,
}

pub struct Bucket {
    /// Its keys hold a lock's address, which is never read through: the lock may be freed as soon as it is released.
    queue: WaitQueue<(), (usize, Want)>,
    /// The threads that are inside `park`.
    count: AtomicU32,
}

impl Bucket {
    crate::const_unless_loom! {
        pub fn new() -> Self {
            Self { queue: WaitQueue::keyed(()), count: AtomicU32::new(0) }
        }
    }

    /// Whether any thread may be waiting. An unlocker asks once it has released the pthread lock.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        // ORDERING: SeqCst keeps this load after glibc's release of the lock: x86-64 makes that with a locked
        // instruction, and on aarch64 no `ldar` passes an earlier release. Its partner is the fence in `park`.
        self.count.load(SeqCst) != 0
    }

    /// Parks the caller if `should_park`, which runs under the bucket's lock. `queued` runs just after that, masked.
    pub fn park(
        &self,
        key: (usize, Want),
        deadline: Instant,
        should_park: impl FnOnce() -> bool,
        queued: impl FnOnce(),
    ) -> Parked {
        // ORDERING: the SeqCst fence keeps this store before the load of the pthread lock in `should_park`.
        self.count.fetch_add(1, Relaxed);
        fence(SeqCst);
        let queue = self.queue.lock();
        let parked = if should_park() {
            queue.wait_then(Request::new(key).until(deadline), queued).map_or(Parked::TimedOut, |()| Parked::Woken)
        } else {
            Parked::No
        };
        self.count.fetch_sub(1, Relaxed);
        parked
    }

    /// Parks until `try_lock` gives a result, or returns `None` at `deadline`.
    ///
    /// In case the lock is released with no call to `released`, the caller also tries again after `first_sleep`, and
    /// then at growing intervals. Each wake starts those afresh.
    pub fn acquire<R>(
        &self,
        (lock, mut want): (usize, Want),
        deadline: Instant,
        first_sleep: Duration,
        mut try_lock: impl FnMut() -> Option<R>,
    ) -> Option<R> {
        let (mut sleep, mut result) = (first_sleep, None);
        loop {
            let limit = deadline.min(Instant::after(sleep));
            let is_busy = || {
                result = try_lock();
                result.is_none()
            };
            match self.park((lock, want), limit, is_busy, || ()) {
                Parked::No => return result,
                Parked::TimedOut if limit == deadline => return None,
                Parked::TimedOut => sleep = sleep.saturating_mul(SLEEP_GROWTH),
                Parked::Woken => (sleep, want) = (first_sleep, want.max(Want::Overdue)),
            }
        }
    }

    /// Wakes every reader of `lock`, and one thread that wants it alone.
    ///
    /// True if the caller should give way to them. A holder that kept its CPU and took the lock straight back would
    /// otherwise starve them.
    pub fn released(&self, lock: usize) -> bool {
        let mut queue = self.queue.lock();
        let readers = queue.wake_up_to((lock, Want::Shared), usize::MAX);
        let overdue = queue.wake_first((lock, Want::Overdue));
        if !overdue {
            queue.wake_first((lock, Want::Exclusive));
        }
        overdue || readers != 0
    }

    /// Wakes up to `most` of the threads that wait on the condition variable at `cond`.
    pub fn signal(&self, cond: usize, most: usize) {
        self.queue.lock().wake_up_to((cond, Want::Signal), most);
    }

    pub fn wake_everyone(&self) {
        self.queue.lock().wake_all();
    }
}
