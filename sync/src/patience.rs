//! When a waiter has been passed over for long enough.
//!
//! A released lock is free for anyone, and a running thread usually beats the one that was woken. That keeps the lock
//! busy, but could go on for ever. So a waiter that has lost and has waited a while queues as *starving*, and the next
//! release hands the lock to it.

use setpark_runtime::internal::{Moment, Ticket, Waiter};
use std::time::Duration;

/// As in Go and parking_lot. A hand-off costs a switch or two, so one each millisecond is lost in the noise.
const PATIENCE: Duration = Duration::from_millis(1);

/// A waiter's tag.
const STARVING: usize = 1;

/// A waker's message: try again, or it is yours.
pub const RETRY: usize = 0;
pub const HANDED_OVER: usize = 1;

/// One thread's wait for a lock, over all its tries.
pub struct Patience {
    deadline: Moment,
    runs_out: Option<Moment>,
}

impl Patience {
    pub fn until(deadline: Moment) -> Self {
        Self { deadline, runs_out: None }
    }

    /// The ticket for the next try. A loser keeps its place at the front.
    pub fn ticket(&mut self) -> Ticket {
        let front = self.runs_out.is_some();
        let runs_out = *self.runs_out.get_or_insert_with(|| Moment::after(PATIENCE));
        // Time stands still under loom, so there one loss is enough.
        let starving = front && (cfg!(loom) || runs_out.has_passed());
        Ticket { tag: if starving { STARVING } else { 0 }, front, deadline: self.deadline }
    }
}

pub fn is_starving(waiter: &Waiter) -> bool {
    waiter.tag() == STARVING
}
