//! One thread sleeps, and another wakes it. Every lock, channel and socket waits through this layer.

mod deadlock;
pub mod descriptor;
pub mod park;
pub mod probes;
mod queue;
mod turnstile;

pub use queue::{Ticket, WaitQueue, Waiter};
pub use turnstile::{Turnstile, TurnstileGuard};
