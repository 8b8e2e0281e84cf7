//! What the two kinds of listener share.

use crate::socket::{AT_ONCE, Kind, Socket};
use setpark_runtime::internal::poller::{self, Direction};
use std::{io, ops::Deref};

pub struct Listener<T>(Socket<T>);

impl<T: Kind> Listener<T> {
    /// Wraps a listener that std has just bound.
    pub fn new(inner: T) -> Self {
        Self(Socket::new(inner))
    }

    pub fn foreign(inner: T) -> Self {
        Self(Socket::foreign(inner))
    }

    pub fn into_std(self) -> T {
        self.0.into_std()
    }

    pub fn try_clone(&self, clone: fn(&T) -> io::Result<T>) -> io::Result<Self> {
        clone(self.share()).map(Self::foreign)
    }

    /// Calls std's `accept`, in a green thread only once it will not block.
    pub fn accept<S: Kind, A>(&self, accept: fn(&T) -> io::Result<(S, A)>) -> io::Result<(Socket<S>, A)> {
        let deadline = if poller::may_block() { None } else { Some(self.deadline(Direction::Read)?) };
        let (stream, peer) = match deadline.filter(|&deadline| deadline != AT_ONCE) {
            Some(deadline) => poller::accept(self.number(), deadline, || true, || accept(self.std()))?,
            None => accept(self.std())?,
        };
        Ok((Socket::accepted(stream, self)?, peer))
    }
}

impl<T> Deref for Listener<T> {
    type Target = Socket<T>;

    fn deref(&self) -> &Socket<T> {
        &self.0
    }
}
