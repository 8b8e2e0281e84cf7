//! The probes in `Mutex` and `RwLock`, which feed the order checker, the statistics and the event rings.
//!
//! While none of those is on, a lock and an unlock each cost one relaxed load and a branch.
//!
//! Invariant: a probe allocates only before its lock is taken, and a probe inside a probe does nothing. So the
//! program's allocator may itself use one of our locks.

mod enabled;
mod held;
mod label;
pub mod order;
pub mod stats;

pub use enabled::{Probe, probes_enabled};
pub use label::{Label, ParkTimer};
