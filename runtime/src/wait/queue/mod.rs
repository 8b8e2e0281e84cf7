//! The wait queue that every lock waits in.
//!
//! A waiter does it the Solaris way: take the guard, queue, `setpark`, drop the guard, `park`. Its place in the queue
//! is on its own stack, so waiting allocates nothing.

mod guard;
mod protocol;
mod waiter;

pub use guard::{WaitQueue, WaitQueueGuard};
pub use waiter::{Ticket, Waiter};
