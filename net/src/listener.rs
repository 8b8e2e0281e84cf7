//! Accepting without blocking, on a socket that stays in blocking mode.
//!
//! `accept` has no `MSG_DONTWAIT`, so it is called only when `poll` has found a connection. A lock that all clones
//! share keeps another green thread from taking that connection in between. If an OS thread or another process takes
//! it, the call blocks until the next, and a spare worker takes over meanwhile.
//!
//! Rejected: setting `O_NONBLOCK`. Every other holder of an inherited listener would start to get `WouldBlock`.

use crate::calls;
use crate::socket::{Kind, Socket};
use setpark_runtime::internal::poller::{self, Direction};
use std::sync::{Arc, Mutex, PoisonError};
use std::{io, ops::Deref};

pub struct Listener<T> {
    socket: Socket<T>,
    /// std's, which a masked thread may wait for too.
    turn: Arc<Mutex<()>>,
}

impl<T: Kind> Listener<T> {
    /// Wraps a listener that std has just bound.
    pub fn new(inner: T) -> Self {
        Self { socket: Socket::new(inner), turn: Arc::default() }
    }

    pub fn foreign(inner: T) -> Self {
        Self { socket: Socket::foreign(inner), turn: Arc::default() }
    }

    pub fn into_std(self) -> T {
        self.socket.into_std()
    }

    pub fn try_clone(&self, clone: fn(&T) -> io::Result<T>) -> io::Result<Self> {
        Ok(Self { socket: Socket::foreign(clone(self.share())?), turn: Arc::clone(&self.turn) })
    }

    /// Calls std's `accept`, in a green thread only once it will not block.
    pub fn accept<S: Kind, A>(&self, accept: fn(&T) -> io::Result<(S, A)>) -> io::Result<(Socket<S>, A)> {
        let attempt = |inner: &T| {
            let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
            match calls::check_ready(inner.as_fd(), libc::POLLIN) {
                // A socket that is not listening will never be ready, and `accept` has the error for that.
                Err(error) if !self.is_shared() || self.options().is_listener()? => Err(error),
                _ => accept(inner),
            }
        };
        let (stream, peer) = match poller::is_green() {
            true => self.pollable().retry(Direction::Read, || self.deadline(Direction::Read), attempt)?,
            // Without the lock, whose holder a `fork` may have left behind.
            false => accept(self.std())?,
        };
        Ok((Socket::accepted(stream, self)?, peer))
    }
}

impl<T> Deref for Listener<T> {
    type Target = Socket<T>;

    fn deref(&self) -> &Socket<T> {
        &self.socket
    }
}
