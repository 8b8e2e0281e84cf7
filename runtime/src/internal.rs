//! What the other setpark crates build on. They pin this crate's exact version, so it may change in any release.

pub use crate::policy::Cause;
#[cfg(loom)]
pub use crate::sched::modelled as model;
pub use crate::sched::{current_cpu, current_owner, is_running, waiting_for, waiting_unplaced, yield_now};
pub use crate::sys::{Backoff, Direction, Instant, MODELLED, UnsafeCell, atomic, classic_atomic, spin_loop};
pub use crate::task::{Context, LockWord, Outcome, Owner, Reason};
#[cfg(not(portable))]
pub use crate::wait::descriptor as poller;
pub use crate::wait::probes::{Label, probes_enabled};
pub use crate::wait::{Address, AddressTable, Arrival, GaveUp, Request, Turnstile, TurnstileGuard, Waiter, cancel};
pub use crate::wait::{WaitQueue, WaitQueueGuard};
