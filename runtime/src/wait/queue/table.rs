//! Wait queues that are found by an address, for words and locks that have no room for a queue of their own.

use super::guard::{WaitQueue, WaitQueueGuard};

/// What a waiter in an `AddressTable` waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(pub usize);

impl Address {
    /// Where `place` is.
    #[inline]
    pub fn of<T: ?Sized>(place: &T) -> Self {
        Self(std::ptr::from_ref(place).addr())
    }

    /// Which of `buckets` this address falls in.
    #[inline]
    pub fn bucket(self, buckets: usize) -> usize {
        // Fibonacci hashing, because words on different stacks share their low bits.
        ((self.0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % buckets
    }
}

/// A hash table of `N` wait queues. Addresses that share a queue share its lock, but never search each other's waiters.
pub struct AddressTable<const N: usize>([WaitQueue<(), Address>; N]);

impl<const N: usize> AddressTable<N> {
    crate::const_unless_loom! {
        /// A table with no waiters. It is all zeroes, so a static one takes memory only where it is used.
        #[expect(clippy::new_without_default, reason = "it is made only in statics")]
        pub fn new() -> Self {
            Self(crate::real_or_modelled!([const { WaitQueue::keyed(()) }; N], [(); N].map(WaitQueue::keyed)))
        }
    }

    /// Masks interrupts, and takes the guard of the queue for `address`.
    #[inline]
    pub fn lock(&self, address: Address) -> WaitQueueGuard<'_, (), Address> {
        self.0[address.bucket(N)].lock()
    }

    /// Wakes every waiter in one bucket, whatever its address.
    pub fn wake_bucket(&self, bucket: usize) {
        self.0[bucket].lock().wake_all();
    }
}
