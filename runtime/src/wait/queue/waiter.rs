//! A thread's place in a wait queue.

use crate::sys::{Cell, Instant};
use crate::task::list::{Links, Node};
use crate::task::{Owner, Task};

/// What a lock says about a thread as it queues.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    /// The lock's own word about this waiter.
    pub tag: usize,
    /// When it first came, which orders it among others of its priority. `NEVER` puts it last.
    pub since: Instant,
    /// Whether it has had a turn and lost, so that its place is near the front.
    pub again: bool,
    /// When it gives up.
    pub deadline: Instant,
}

impl Ticket {
    /// An untagged waiter at the back.
    #[inline]
    pub fn until(deadline: Instant) -> Self {
        Self { tag: 0, since: Instant::NEVER, again: false, deadline }
    }
}

/// A queued thread.
pub struct Waiter {
    pub(super) links: Links<Waiter>,
    pub(super) thread: &'static Task,
    /// Under the guard.
    pub(super) tag: Cell<usize>,
    /// Its level and arrival: the order of the queue. Under the guard.
    pub(super) rank: Cell<(u8, Instant)>,
    /// Set under the guard by the waker that unlinks it.
    pub(super) message: Cell<Option<usize>>,
}

impl Node for Waiter {
    #[inline(always)]
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Waiter {
    /// The tag of its ticket.
    #[inline]
    pub fn tag(&self) -> usize {
        self.tag.get()
    }

    /// The level that it is queued at.
    #[inline]
    pub fn level(&self) -> u8 {
        self.rank.get().0
    }

    /// The word that names its thread.
    #[inline]
    pub fn owner(&self) -> Owner {
        self.thread.owner()
    }
}
