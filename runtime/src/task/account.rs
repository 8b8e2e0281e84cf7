//! What the scheduling policy keeps for each thread. `policy::account` has the rules.

use crate::sys::Instant;
use std::cell::Cell;

#[derive(Debug, Default)]
pub struct Account {
    /// The time up to which it has been given what it earned.
    pub earned_until: Cell<Instant>,
    /// Nanoseconds of CPU time in hand, or owed.
    pub balance: Cell<i64>,
    /// The numbers of the class and the lane that it is queued in, or was when it was last picked.
    pub class: Cell<u8>,
    pub lane: Cell<u8>,
    /// For how many more runs it is expected to block in the kernel.
    pub blocking_runs: Cell<u8>,
}
