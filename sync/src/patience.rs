//! When a waiter has been passed over for long enough.
//!
//! A released lock is free for anyone, and a running thread usually beats the one that was woken. That keeps the lock
//! busy, but could go on for ever. So a waiter that has lost and has waited a while queues as *starving*, and the next
//! release hands the lock to it.

use setpark_runtime::internal::{Instant, Ticket, Waiter};
use std::time::Duration;

/// As in Go and parking_lot. A hand-off costs a switch or two, so one each millisecond is lost in the noise.
const PATIENCE: Duration = Duration::from_millis(1);

/// The bit of a waiter's tag that is ours. The rest are the lock's.
pub const STARVING: usize = 1;

/// A waker's message: try again, or it is yours.
pub const RETRY: usize = 0;
pub const HANDED_OVER: usize = 1;

/// One thread's wait for a lock, over all its tries.
pub struct Patience {
    deadline: Instant,
    since: Option<Instant>,
}

impl Patience {
    pub fn until(deadline: Instant) -> Self {
        Self { deadline, since: None }
    }

    /// The ticket for the next try, with the lock's own `tag`, which is even. A loser keeps its place.
    pub fn ticket(&mut self, tag: usize) -> Ticket {
        let (again, now) = (self.since.is_some(), Instant::now());
        let since = *self.since.get_or_insert(now);
        // Time stands still under loom, so there one loss is enough.
        let starving = again && (cfg!(loom) || now.since(since) >= PATIENCE);
        Ticket { tag: if starving { tag | STARVING } else { tag }, since, again, deadline: self.deadline }
    }
}

pub fn is_starving(waiter: &Waiter) -> bool {
    waiter.tag() & STARVING != 0
}
