//! What the scheduling policy keeps for each thread. `policy::account` has the rules.

use crate::sys::Instant;

#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    /// The time up to which it has been given what it earned.
    pub earned_until: Instant,
    /// Nanoseconds of CPU time in hand, or owed.
    pub balance: i64,
    /// The number of the class that it is queued in, or was when it was last picked.
    pub class: u8,
    /// Its round, while it is queued as a thread in debt.
    pub round: u8,
    pub has_run: bool,
    /// For how many more runs it is expected to block in the kernel.
    pub blocking_runs: u8,
}
