//! The wait queue, in which every lock's threads sleep.
//!
//! A thread waits as in Solaris: it takes the queue's spin lock, joins the queue, arms its wait, releases the lock and
//! parks. Its `Waiter` is on its own stack, so waiting allocates nothing.
//!
//! A waiter has a *key*, which says what it waits for: an address, say, or a side of an `RwLock`. Those with one key
//! are woken by priority, then by arrival. It may also bring a *parcel*, such as a message, which its waker can change.
//! Joining, leaving and finding the first waiter with a key each take O(log n) steps.

mod guard;
mod protocol;
mod table;
mod tree;
mod waiter;

pub use guard::{WaitQueue, WaitQueueGuard};
pub use table::{Address, AddressTable};
pub use waiter::{Arrival, GaveUp, Request, Waiter};
