//! A CPU's timers: the threads that wait with a deadline, in a wheel of pairing heaps.
//!
//! A thread is in one timed wait at most, so the links live in its task and arming allocates nothing. Each
//! millisecond of deadlines goes to the next heap round the wheel, and a small tree knows which heap is due first.
//!
//! Invariant: a timer touches its wait only under the wheel's guard, and a woken thread takes that guard to cancel.
//! So the wait, which may be on the thread's stack, outlives every use.
//!
//! Rejected: one heap. Its first expiry visits every task that has been armed since the last, each a cache miss, and
//! with 100,000 timers holds the guard for milliseconds.

use crate::policy::tuning::TIMER_BATCH;
use crate::sys::atomic::{AtomicU64, Ordering::Relaxed};
use crate::sys::{self, Instant};
use crate::task::{Masked, Rank, SpinLock, Task, TaskList, Wait, Wakeup};
use std::{mem, ptr};

/// Heaps in a wheel. With a million timers over a second, the one that is due fits in a core's cache.
const HEAPS: usize = if sys::MODELLED { 2 } else { 256 };

type Link = Option<&'static Task>;

struct Wheel {
    roots: [Link; HEAPS],
    /// A binary tree from index 1. Its leaves are the roots' deadlines, and each other node is its earlier child.
    soonest: [Instant; 2 * HEAPS],
}

impl Wheel {
    /// Lends the root of the heap that `deadline` belongs in.
    fn change<R>(&mut self, deadline: Instant, f: impl FnOnce(&mut Link) -> R) -> R {
        let heap = Self::heap_for(deadline);
        let result = f(&mut self.roots[heap]);
        let (mut node, mut time) =
            (HEAPS + heap, self.roots[heap].map_or(Instant::NEVER, |root| root.timer.deadline.get()));
        while node != 0 && mem::replace(&mut self.soonest[node], time) != time {
            (node, time) = (node / 2, time.min(self.soonest[node ^ 1]));
        }
        result
    }

    fn heap_for(deadline: Instant) -> usize {
        (deadline.0 >> 20) as usize % HEAPS
    }

    fn remove(&mut self, thread: &'static Task) -> *const Wait {
        self.change(thread.timer.deadline.get(), |root| remove(root, thread))
    }

    /// The thread with the earliest deadline, if that has come.
    fn due(&self, now: Instant) -> Link {
        self.roots[Self::heap_for(self.soonest[1])].filter(|_| self.soonest[1] <= now)
    }
}

pub struct Timers {
    wheel: SpinLock<Wheel>,
    /// The earliest deadline, for a look without the guard. ORDERING: Relaxed, as whoever acts on it takes the guard.
    earliest: AtomicU64,
}

impl Timers {
    pub fn new() -> Self {
        let wheel = Wheel { roots: [None; HEAPS], soonest: [Instant::NEVER; 2 * HEAPS] };
        Self { wheel: SpinLock::new(Rank::Scheduler, wheel), earliest: AtomicU64::new(Instant::NEVER.0) }
    }

    /// The earliest deadline, perhaps a little out of date.
    #[inline]
    pub fn earliest(&self) -> Instant {
        Instant(self.earliest.load(Relaxed))
    }

    /// The earliest deadline, read under the guard: whoever arms an earlier one sees all that the caller did before.
    pub fn earliest_for_certain(&self, masked: &Masked) -> Instant {
        self.wheel.with(masked, |_| self.earliest())
    }

    fn change<R>(&self, masked: &Masked, f: impl FnOnce(&mut Wheel) -> R) -> R {
        self.wheel.with(masked, |wheel| {
            let result = f(wheel);
            self.earliest.store(wheel.soonest[1].0, Relaxed);
            result
        })
    }

    /// # Safety
    /// `thread` is the caller and has no timer. It keeps `wait` alive until that times out or it has called `cancel`.
    pub unsafe fn arm(&self, masked: &Masked, thread: &'static Task, wait: &Wait, deadline: Instant) {
        self.change(masked, |wheel| {
            thread.timer.deadline.set(deadline);
            thread.timer.wait.set(wait);
            wheel.change(deadline, |root| *root = meld(*root, Some(thread)));
        });
    }

    /// Removes the caller's timer, if it has not fired.
    ///
    /// # Safety
    /// The caller's last timer was armed in this wheel.
    pub unsafe fn cancel(&self, masked: &Masked, thread: &'static Task) {
        self.change(masked, |wheel| {
            if !thread.timer.wait.get().is_null() {
                wheel.remove(thread);
            }
        });
    }

    /// Times out a batch of the waits that are due, and returns the threads to enqueue.
    pub fn expire(&self, masked: &Masked, now: Instant) -> TaskList {
        let mut woken = TaskList::new();
        self.change(masked, |wheel| {
            for _ in 0..TIMER_BATCH {
                let Some(thread) = wheel.due(now) else { break };
                // Out of the heap first: a thread that sees its timeout goes on without taking the guard.
                let wait = wheel.remove(thread);
                // SAFETY: the wait is alive, by the invariant.
                if let Some(Wakeup::Enqueue(thread)) = unsafe { Wait::expire(wait) } {
                    woken.push_back(thread);
                }
            }
        });
        woken
    }
}

/// Joins two heaps: the later root becomes the first child of the earlier.
fn meld(left: Link, right: Link) -> Link {
    let (Some(left), Some(right)) = (left, right) else { return left.or(right) };
    let (parent, child) =
        if right.timer.deadline.get() < left.timer.deadline.get() { (right, left) } else { (left, right) };
    let sibling = parent.timer.first_child.replace(Some(child));
    child.timer.next_sibling.set(sibling);
    child.timer.previous.set(Some(parent));
    if let Some(sibling) = sibling {
        sibling.timer.previous.set(Some(child));
    }
    Some(parent)
}

/// Takes the first of a list of siblings, as a heap of its own.
fn detach_first(siblings: &mut Link) -> Link {
    let first = (*siblings)?;
    *siblings = first.timer.next_sibling.take();
    first.timer.previous.set(None);
    Some(first)
}

/// Joins siblings into one heap: in pairs from the left, then those from the right. That keeps the heap shallow.
fn meld_siblings(mut siblings: Link) -> Link {
    let mut pairs = None;
    while let Some(pair) = meld(detach_first(&mut siblings), detach_first(&mut siblings)) {
        pair.timer.next_sibling.set(pairs);
        pairs = Some(pair);
    }
    std::iter::from_fn(|| detach_first(&mut pairs)).fold(None, |heap, pair| meld(heap, Some(pair)))
}

/// Takes `thread` out of the heap, and returns its wait.
fn remove(root: &mut Link, thread: &'static Task) -> *const Wait {
    let children = meld_siblings(thread.timer.first_child.take());
    let next = thread.timer.next_sibling.take();
    match thread.timer.previous.take() {
        None => *root = children,
        Some(previous) => {
            let is_parent = previous.timer.first_child.get().is_some_and(|child| ptr::eq(child, thread));
            if is_parent {
                previous.timer.first_child.set(next)
            } else {
                previous.timer.next_sibling.set(next)
            }
            if let Some(next) = next {
                next.timer.previous.set(Some(previous));
            }
            *root = meld(*root, children);
        }
    }
    thread.timer.wait.replace(ptr::null())
}

#[cfg(all(test, green))]
mod tests {
    use super::*;
    use crate::task::Outcome;

    #[test]
    fn exactly_the_uncancelled_timers_that_are_due_expire() {
        let (timers, masked) = (Timers::new(), Masked::new());
        let threads: Vec<&'static Task> = (0..200).map(|index| &*Box::leak(Box::new(Task::new(index)))).collect();
        let mut deadlines = vec![None; threads.len()];
        let (mut seed, mut now) = (0x5e79_a12c_u64, 0);
        for _ in 0..20_000 {
            seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            let (index, delay) = ((seed >> 33) as usize % threads.len(), (seed >> 55) << 21);
            let thread = threads[index];
            // SAFETY: this test stands in for each thread, and tasks are leaked.
            unsafe {
                if deadlines[index].take().is_some() {
                    timers.cancel(&masked, thread);
                } else {
                    thread.token.reset();
                    timers.arm(&masked, thread, &thread.token, Instant(now + 1 + delay));
                    deadlines[index] = Some(now + 1 + delay);
                }
            }
            now += (seed >> 62) << 21;
            assert!(timers.expire(&masked, Instant(now)).is_empty());
            for (thread, deadline) in threads.iter().zip(&mut deadlines).filter(|(_, deadline)| deadline.is_some()) {
                let due = deadline.take_if(|deadline| *deadline <= now).is_some();
                assert_eq!(thread.token.outcome(), due.then_some(Outcome::TimedOut));
            }
            assert_eq!(timers.earliest().0, deadlines.iter().flatten().copied().min().unwrap_or(u64::MAX));
        }
    }
}
