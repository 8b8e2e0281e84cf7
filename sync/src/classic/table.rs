//! Sleeping threads, found by an address. xv6 searches its whole process table; we hash, and search one queue.

use setpark_runtime::internal::{Instant, Ticket};
use setpark_runtime::park::{WaitQueue, WaitQueueGuard};
use std::ptr;

/// More queues would only shorten the search.
const QUEUES: usize = if cfg!(loom) { 1 } else { 256 };

// Two tables, or a thread that slept on a futex lock's address could use up a wake that was meant for its waiter.
#[cfg(not(loom))]
pub static CHANNELS: Table = Table([const { WaitQueue::new(()) }; QUEUES]);
#[cfg(not(loom))]
pub static FUTEXES: Table = Table([const { WaitQueue::new(()) }; QUEUES]);
#[cfg(loom)]
loom::lazy_static! {
    pub static ref CHANNELS: Table = Table(Default::default());
    pub static ref FUTEXES: Table = Table(Default::default());
}

pub struct Table([WaitQueue; QUEUES]);

impl Table {
    /// Masks interrupts, and takes the guard over those who sleep on the address of `place`.
    pub fn lock<T: ?Sized>(&self, place: &T) -> Sleepers<'_> {
        let address = ptr::from_ref(place).addr();
        // Multiplied by 2⁶⁴ over the golden ratio, as places on different stacks share their low bits.
        let hash = address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56;
        Sleepers { queue: self.0[hash % QUEUES].lock(), address }
    }
}

/// The threads that sleep on one address, with their guard held.
pub struct Sleepers<'a> {
    queue: WaitQueueGuard<'a>,
    address: usize,
}

impl Sleepers<'_> {
    /// Queues the caller, drops the guard, and parks until woken. Panics if the caller holds another mask.
    #[track_caller]
    pub fn join(self) {
        self.queue.wait_as(Ticket { tag: self.address, ..Ticket::until(Instant::NEVER) }, || ());
    }

    /// Wakes the first `most`.
    pub fn wake(mut self, most: usize) {
        self.queue.wake_where(most, 0, |sleeper| sleeper.tag() == self.address);
    }
}
