//! The threads that wait for one descriptor.
//!
//! epoll reports *edges*: it speaks once when a descriptor becomes ready, and not again while it stays so. A thread
//! reads the count of edges, tries its system call, and if that would block parks unless the count has moved.
//!
//! Invariant: an edge that comes after a thread has read the count either keeps it from parking or wakes it. The guard
//! orders the two. A needless wake only costs another try, so an event for a descriptor that has since been closed, and
//! whose number is another's, does no harm.
//!
//! Rejected: a "ready" flag that the waiter clears. Two datagrams can make one edge, and of two receivers that were
//! about to park only one would find the flag.

use crate::sched;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{Cell, Direction, Instant};
use crate::task::list::{Links, List, Node};
use crate::task::{Masked, Outcome, Rank, SpinLock, TaskList, Wait, Wakeup};

/// How often a descriptor had become ready in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Edges(u32);

/// What the epoll set has been told of a descriptor number.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    /// The source that added it, or zero. Any other may be another file under the same number.
    pub source: u64,
    /// Whether the set reports room to write, as well as input.
    pub writes: bool,
}

/// On the stack of a green thread.
struct Waiter {
    links: Links<Waiter>,
    wait: Wait,
    /// Under the slot's guard.
    listed: Cell<bool>,
}

impl Node for Waiter {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

struct State {
    waiters: [List<Waiter>; 2],
    entry: Entry,
}

#[repr(align(64))]
pub struct Slot {
    /// For each direction. Written under the guard.
    edges: [AtomicU32; 2],
    state: SpinLock<State>,
}

impl Slot {
    pub fn new() -> Self {
        let state = State { waiters: [List::new(), List::new()], entry: Entry::default() };
        Self { edges: [AtomicU32::new(0), AtomicU32::new(0)], state: SpinLock::new(Rank::Scheduler, state) }
    }

    /// Read it before the system call that may say "would block".
    #[inline]
    pub fn edges(&self, direction: Direction) -> Edges {
        // ORDERING: Acquire pairs with the Release in `fire`: a call that follows finds what made the counted edges.
        Edges(self.edges[direction as usize].load(Acquire))
    }

    /// Lends the entry under the guard, so that it and the epoll set change together.
    pub fn with_entry<R>(&self, masked: &Masked, f: impl FnOnce(&mut Entry) -> R) -> R {
        self.state.with(masked, |state| f(&mut state.entry))
    }

    /// Parks until there have been more edges than `seen`, or until `deadline`. The caller is green, and `masked` is
    /// its only mask.
    pub fn wait(&self, masked: &mut Masked, direction: Direction, seen: Edges, deadline: Instant) {
        let waiter = Waiter { links: Links::default(), wait: Wait::new(), listed: Cell::new(true) };
        let queued = self.state.with(masked, |state| {
            let unchanged = self.edges(direction) == seen;
            if unchanged {
                // SAFETY: this function does not return until the waiter has been unlinked, and nothing in it unwinds.
                unsafe { state.waiters[direction as usize].push_back(&waiter) };
            }
            unchanged
        });
        if queued && sched::block(masked, &waiter.wait, deadline) != Outcome::Woken {
            // Even if `fire` has unlinked the waiter, it may not have finished with it until we have the guard.
            self.state.with(masked, |state| {
                if waiter.listed.get() {
                    // SAFETY: it is in this list.
                    unsafe { state.waiters[direction as usize].remove(&waiter) };
                }
            });
        }
    }

    /// Counts an edge in each of `directions`, and adds all their waiters to `woken` for the caller to queue.
    #[inline]
    pub fn fire(&self, masked: &Masked, directions: &[Direction], woken: &mut TaskList) {
        self.state.with(masked, |state| {
            for &direction in directions {
                let edges = &self.edges[direction as usize];
                // ORDERING: Release pairs with the Acquire in `edges`. The load is Relaxed, as we hold the guard.
                edges.store(edges.load(Relaxed).wrapping_add(1), Release);
                while let Some(waiter) = state.waiters[direction as usize].pop_front() {
                    // SAFETY: a waiter stays until its wait is woken, or until it has had the guard.
                    let wakeup = unsafe {
                        waiter.as_ref().listed.set(false);
                        Wait::wake(&raw const (*waiter.as_ptr()).wait)
                    };
                    if let Wakeup::Enqueue(thread) = wakeup {
                        woken.push_back(thread);
                    }
                }
            }
        });
    }
}
