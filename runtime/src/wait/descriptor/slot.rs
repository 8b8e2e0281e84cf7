//! The threads that wait for one descriptor number.
//!
//! epoll reports *edges*: it speaks once when a descriptor becomes ready, and not again while it stays so. A thread
//! reads the count of edges and tries its system call. If that would block, it parks unless the count has moved.
//!
//! Invariant: an edge that comes after a thread has read the count either keeps it from parking or wakes it. The
//! queue's guard orders the two. A needless wake only costs another try, so it does no harm if an event arrives for a
//! descriptor that has been closed and whose number now names another file.
//!
//! An edge wakes every thread that waits here in its direction. `turn` keeps those threads few.
//!
//! Rejected: a "ready" flag that the waiter clears. Two datagrams can make one edge, and of two receivers that were
//! about to park only one would find the flag.

use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{Direction, Instant};
use crate::task::list::{Links, List, Node};
use crate::task::{Masked, Outcome, TaskList, Wait, Wakeup};
use crate::wait::cancel;
use crate::wait::queue::{GaveUp, Request, WaitQueue};

/// How often a descriptor had become ready in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Edges(pub u32);

/// A thread's interest in one of several descriptors. It can stand in only one queue, so it leaves these instead.
struct Subscription {
    links: Links<Subscription>,
    direction: Direction,
    /// The wait of a green thread, which all of its subscriptions share.
    wait: *const Wait,
}

impl Node for Subscription {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

pub struct Slot {
    /// For each direction. Written under the guard.
    edges: [AtomicU32; 2],
    queue: WaitQueue<List<Subscription>, Direction>,
}

impl Default for Slot {
    fn default() -> Self {
        Self { edges: [AtomicU32::new(0), AtomicU32::new(0)], queue: WaitQueue::keyed(List::new()) }
    }
}

impl Slot {
    /// Read it before the system call that may say "would block".
    #[inline]
    pub fn edges(&self, direction: Direction) -> Edges {
        // ORDERING: Acquire pairs with the Release in `fire`, so a call that follows finds what made the counted edges.
        Edges(self.edges[direction as usize].load(Acquire))
    }

    /// Parks until there have been more edges than `seen`.
    #[inline]
    pub fn wait(&self, direction: Direction, seen: Edges, deadline: Instant, cancellable: bool) -> Result<(), GaveUp> {
        let guard = self.queue.lock();
        if self.edges(direction) != seen {
            return Ok(());
        }
        guard.wait_as(Request::new(direction).until(deadline).cancellable(cancellable))
    }

    /// Parks until an edge comes in any of `slots`, unless `changed` finds that one has come since the caller's system
    /// call. `changed` must not panic. The caller is green and not masked.
    pub fn wait_for_any(slots: &[(&Self, Direction)], changed: impl FnOnce() -> bool, deadline: Instant) -> Outcome {
        let wait = Wait::new();
        let subscription = |&(_, direction): &_| Subscription { links: Links::default(), direction, wait: &wait };
        let subscriptions: Vec<_> = slots.iter().map(subscription).collect();
        let pairs = || slots.iter().map(|(slot, _)| &slot.queue).zip(&subscriptions);
        // SAFETY: the subscriptions and the wait stay put until each is taken out again, and nothing between unwinds.
        unsafe {
            pairs().for_each(|(queue, subscription)| queue.lock().push_back(subscription));
            let outcome = if changed() { Outcome::Woken } else { cancel::block(&mut Masked::new(), &wait, deadline) };
            pairs().for_each(|(queue, subscription)| queue.lock().remove(subscription));
            outcome
        }
    }

    /// Counts an edge in each of `directions`, and adds their waiters to `woken` for the caller to queue.
    ///
    /// It uses no thread-local, so the scheduler loop may call it.
    #[inline]
    pub fn fire(&self, masked: &Masked, directions: &[Direction], woken: &mut TaskList) {
        let mut subscribers = TaskList::new();
        self.queue.with_batch(masked, woken, |guard| {
            for &direction in directions {
                let edges = &self.edges[direction as usize];
                // ORDERING: Release pairs with the Acquire in `edges`. The load is Relaxed, as we hold the guard.
                edges.store(edges.load(Relaxed).wrapping_add(1), Release);
                guard.wake_up_to(direction, usize::MAX);
            }
            for subscription in List::iter(guard).filter(|subscription| directions.contains(&subscription.direction)) {
                // SAFETY: the wait lasts until its thread has unsubscribed, for which it needs the guard.
                if let Wakeup::Enqueue(thread) = unsafe { Wait::wake(subscription.wait) } {
                    subscribers.push_back(thread);
                }
            }
        });
        subscribers.for_each(|thread| woken.push_back(thread));
    }
}
