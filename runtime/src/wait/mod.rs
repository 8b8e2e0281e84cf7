//! One thread sleeps, and another wakes it. Every lock, channel and socket waits through this layer.

pub mod cancel;
pub mod deadlock;
#[cfg(not(portable))]
pub mod descriptor;
pub mod park;
pub mod probes;
mod queue;
mod turnstile;

pub use queue::{Address, AddressTable, Arrival, GaveUp, Request, WaitQueue, WaitQueueGuard, Waiter};
pub use turnstile::{Turnstile, TurnstileGuard};
