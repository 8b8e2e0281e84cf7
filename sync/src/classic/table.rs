//! Sleeping threads, found by an address. xv6 searches its whole process table; we hash, and search one queue.

use setpark_runtime::internal::WaitQueueGuard;
use setpark_runtime::internal::{Address, AddressTable, MODELLED, Request};

/// With more queues, unrelated addresses would share a guard less often.
const QUEUES: usize = if MODELLED { 1 } else { 256 };

/// Which table a thread sleeps in.
#[derive(Clone, Copy)]
pub enum Table {
    Channels,
    /// Apart, or a thread that slept on a futex lock's address could use up a wake that was meant for the lock's
    /// waiter.
    Futexes,
}

setpark_runtime::model_static! {
    static TABLES: [AddressTable<QUEUES>; 2] = [AddressTable::new(), AddressTable::new()];
}

impl Table {
    /// Masks interrupts, and takes the guard over those who sleep on the address of `place`.
    pub fn lock<T: ?Sized>(self, place: &T) -> Sleepers {
        let address = Address::of(place);
        Sleepers { queue: TABLES[self as usize].lock(address), address }
    }
}

/// The threads that sleep on one address, with their guard held.
pub struct Sleepers {
    queue: WaitQueueGuard<'static, (), Address>,
    address: Address,
}

impl Sleepers {
    /// Queues the caller, drops the guard, and parks until woken. Panics if the caller holds another mask.
    #[track_caller]
    pub fn join(self) {
        let _ = self.queue.wait_as(Request::new(self.address));
    }

    /// Wakes the first `most`.
    pub fn wake(mut self, most: usize) {
        self.queue.wake_up_to(self.address, most);
    }
}
