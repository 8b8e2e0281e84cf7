//! Taking turns at a file, so that one event does not wake a herd.
//!
//! Many threads may wait to accept from one listener or to read one socket, each perhaps through a descriptor of its
//! own. The one that holds the file's *turn* waits for the event, and the others wait for the turn. When the holder's
//! call is over it wakes one of them, which tries its own call. So an event costs two wakes, however many wait.
//!
//! Invariant: while a thread waits for a turn, another holds it or has been woken to take it. A thread that is woken
//! always looks at the turn again, even if its deadline has passed, so no wake is spent on one that gives up.
//!
//! Rejected: waking one waiter for each edge. Clones of a socket have different numbers, and each gets its own edge.

use crate::sys::{Direction, Instant};
use crate::task::list::{Links, List, Node};
use crate::wait::queue::{GaveUp, Request, WaitQueue};

/// What threads take turns at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// A socket or a pipe, by its device and inode.
    File([u64; 2], Direction),
    /// Any other kind of file, by its descriptor. Unrelated ones may share an inode, as eventfds do.
    Descriptor(i32, Direction),
    /// Room at a Unix socket that the caller is not connected to, by the hash of its address.
    Peer(u64),
}

/// On the stack of a thread that holds a turn.
struct Holder {
    links: Links<Holder>,
    subject: Subject,
    /// The descriptor through which it waits.
    fd: i32,
}

impl Node for Holder {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// The turns at any number of subjects. A turn that nobody holds takes no room.
pub struct Turns(WaitQueue<List<Holder>, Subject>);

impl Turns {
    crate::const_unless_loom! {
        pub fn new() -> Self {
            Self(WaitQueue::keyed(List::new()))
        }
    }

    /// Whether a thread held the turn a moment ago, for a descriptor other than `fd`.
    pub fn is_held_elsewhere(&self, subject: Subject, fd: i32) -> bool {
        List::iter(&self.0.lock()).any(|holder| holder.subject == subject && holder.fd != fd)
    }

    /// Waits for the turn at `subject`, and holds it while `body` runs. The caller is not masked.
    pub fn take<R>(
        &self,
        (subject, fd): (Subject, i32),
        deadline: Instant,
        cancellable: bool,
        body: impl FnOnce() -> R,
    ) -> Result<R, GaveUp> {
        let mut guard = self.0.lock();
        while List::iter(&guard).any(|holder| holder.subject == subject) {
            guard.wait_as(Request::new(subject).until(deadline).cancellable(cancellable))?;
            guard = self.0.lock();
        }
        let holder = Holder { links: Links::default(), subject, fd };
        // SAFETY: `_turn` unlinks the holder before this function returns or unwinds.
        unsafe { guard.push_back(&holder) };
        drop(guard);
        let _turn = Turn { turns: self, holder: &holder };
        Ok(body())
    }
}

/// Passes the turn on when it is dropped.
struct Turn<'a> {
    turns: &'a Turns,
    holder: &'a Holder,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut guard = self.turns.0.lock();
        // SAFETY: `take` put the holder in this list.
        unsafe { guard.remove(self.holder) };
        guard.wake_first(self.holder.subject);
    }
}
