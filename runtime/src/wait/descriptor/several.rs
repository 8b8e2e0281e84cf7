//! Waiting for the first of several descriptors, as `poll` does. It follows the protocol in `slot` for each.
//!
//! These waiters take no turns. As in the kernel, an event wakes all of them, since none of them consumes it.
//!
//! Rejected: a nested epoll set. It would take a descriptor for each waiting thread.

use super::slot::Slot;
use super::watch::{self, UNWATCHED_PERIOD};
use crate::sched;
use crate::sys::{Direction, Instant};
use crate::task::{Outcome, Reason};
use crate::wait::cancel::Cancelled;
use std::os::fd::RawFd;

/// Calls `look` until it finds something, and between calls parks until one of `interests` may be ready. It gives
/// `None` at `deadline`. The caller is green and not masked.
///
/// A cancellation does not mark the scope, so a caller that fails because of one calls `cancel::interrupt`.
pub fn wait_for_any<R>(
    interests: &[(RawFd, Direction)],
    deadline: Instant,
    mut look: impl FnMut() -> Option<R>,
) -> Result<Option<R>, Cancelled> {
    let _waiting = sched::waiting_unplaced(Reason::Socket, interests.first().map_or(0, |&(fd, _)| fd as usize));
    // The counts only rise, so their sum moves whenever one of them does.
    let edges = || interests.iter().fold(0u32, |sum, &(fd, direction)| sum.wrapping_add(watch::edges(fd, direction).0));
    loop {
        let seen = edges();
        let found = look();
        if found.is_some() || deadline.has_passed() {
            return Ok(found);
        }
        let watched = |&(fd, direction): &_| Some((watch::watch(fd, direction)?, direction));
        let slots: Vec<_> = interests.iter().filter_map(watched).collect();
        let until =
            if slots.len() == interests.len() { deadline } else { deadline.min(Instant::after(UNWATCHED_PERIOD)) };
        if Slot::wait_for_any(&slots, || edges() != seen, until) == Outcome::Cancelled {
            return Err(Cancelled);
        }
    }
}
