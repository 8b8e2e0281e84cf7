//! What every socket shares: one of std's, whose blocking calls are made with `MSG_DONTWAIT` and a park.
//!
//! Invariant: the kernel holds the socket's mode and timeouts, just as it would for std. So clones, conversions and
//! other processes see what they expect, and an OS thread simply makes the blocking call, unless it
//! can be cancelled.
//!
//! A green thread has to know those settings before it parks, and asking costs two system calls. A socket therefore
//! keeps a copy, which it trusts until its descriptor is *shared*: cloned, lent out, or taken from elsewhere.

use super::calls;
use super::pollable::Pollable;
use setpark_runtime::internal::Instant;
use setpark_runtime::internal::poller::{self, Direction, Transfer};
use socket2::{SockAddr, SockRef};
use std::ffi::c_int;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{net, os::unix, time::Duration};

/// The deadline of a socket in non-blocking mode.
const AT_ONCE: Instant = Instant(0);

/// One of std's sockets, and where the kernel treats it differently.
pub trait Kind: AsFd {
    const DATAGRAMS: bool = false;
}

impl Kind for net::TcpStream {}
impl Kind for net::TcpListener {}
impl Kind for unix::net::UnixStream {}
impl Kind for unix::net::UnixListener {}

impl Kind for net::UdpSocket {
    const DATAGRAMS: bool = true;
}

impl Kind for unix::net::UnixDatagram {
    const DATAGRAMS: bool = true;
}

// ORDERING: Relaxed throughout. The flags guard no data, and a program that cares orders its own calls.

pub struct Socket<T> {
    /// Holds the copy of the timeouts.
    pollable: Pollable<T>,
    nonblocking: AtomicBool,
    shared: AtomicBool,
}

impl<T: Kind> Socket<T> {
    /// Wraps a socket that has just been made, so blocks and has no timeouts.
    pub fn new(inner: T) -> Self {
        Self { pollable: Pollable::new(inner), nonblocking: AtomicBool::new(false), shared: AtomicBool::new(false) }
    }

    /// Wraps a socket whose settings may be anything, and may change behind our back.
    pub fn foreign(inner: T) -> Self {
        Self { shared: AtomicBool::new(true), ..Self::new(inner) }
    }

    pub fn try_clone(&self, clone: fn(&T) -> io::Result<T>) -> io::Result<Self> {
        clone(self.share()).map(Self::foreign)
    }

    /// std's socket, for calls that neither wait nor change how others wait.
    #[inline]
    pub fn std(&self) -> &T {
        self.pollable.get_ref()
    }

    /// std's socket, for a caller that may do anything with the descriptor.
    pub fn share(&self) -> &T {
        self.shared.store(true, Relaxed);
        self.std()
    }

    fn is_shared(&self) -> bool {
        self.shared.load(Relaxed)
    }

    pub fn into_std(self) -> T {
        self.pollable.into_inner()
    }

    /// The descriptor's number, for a caller that keeps it to itself.
    #[inline]
    pub(super) fn number(&self) -> RawFd {
        self.pollable.as_raw_fd()
    }

    pub fn options(&self) -> SockRef<'_> {
        SockRef::from(self.std())
    }

    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.options().set_nonblocking(nonblocking).inspect(|()| self.nonblocking.store(nonblocking, Relaxed))
    }

    /// Has `set` give the kernel a timeout, and keeps a copy.
    pub fn set_timeout(
        &self,
        direction: Direction,
        timeout: Option<Duration>,
        set: fn(&T, Option<Duration>) -> io::Result<()>,
    ) -> io::Result<()> {
        set(self.std(), timeout)?;
        self.pollable.set_timeout(direction, timeout)
    }

    fn timeout(&self, direction: Direction) -> io::Result<Option<Duration>> {
        match direction {
            Direction::Read => self.options().read_timeout(),
            Direction::Write => self.options().write_timeout(),
        }
    }

    /// When the kernel would give up a wait that started now.
    #[inline]
    pub(super) fn deadline(&self, direction: Direction) -> io::Result<Instant> {
        if !self.is_shared() {
            Ok(if self.nonblocking.load(Relaxed) { AT_ONCE } else { self.pollable.deadline(direction) })
        } else if self.options().nonblocking()? {
            Ok(AT_ONCE)
        } else {
            Ok(self.timeout(direction)?.map_or(Instant::NEVER, Instant::after))
        }
    }

    /// Does what `call` would do with no flags, but parks a green thread where that would block.
    #[inline]
    pub(super) fn blocking<R>(
        &self,
        direction: Direction,
        mut call: impl FnMut(BorrowedFd<'_>, c_int) -> io::Result<R>,
    ) -> io::Result<R> {
        if poller::may_block() {
            return call(self.std().as_fd(), 0);
        }
        let attempt = || match call(self.std().as_fd(), libc::MSG_DONTWAIT) {
            // Only a blocking call learns that a datagram socket has been shut down, and then it does not block.
            Err(error) if T::DATAGRAMS && direction == Direction::Read && self.is_shut_down(&error) => {
                call(self.std().as_fd(), 0)
            }
            result => result,
        };
        poller::retry(self.number(), direction, || self.deadline(direction), attempt)
    }

    /// Whether a read that failed with `error` found nothing because there will never be more.
    fn is_shut_down(&self, error: &io::Error) -> bool {
        error.kind() == io::ErrorKind::WouldBlock && self.is_shared() && poller::input_has_ended(self.number())
    }

    /// Calls std's `accept`, in a green thread only once it will not block.
    pub fn accept<S: Kind, A>(&self, accept: fn(&T) -> io::Result<(S, A)>) -> io::Result<(Socket<S>, A)> {
        let deadline = if poller::may_block() { None } else { Some(self.deadline(Direction::Read)?) };
        let (stream, peer) = match deadline.filter(|&deadline| deadline != AT_ONCE) {
            Some(deadline) => poller::accept(self.number(), deadline, || true, || accept(self.std()))?,
            None => accept(self.std())?,
        };
        let stream = Socket::new(stream);
        // It may have inherited timeouts that somebody else gave the listener.
        if self.is_shared() {
            for direction in [Direction::Read, Direction::Write] {
                stream.pollable.set_timeout(direction, stream.timeout(direction)?)?;
            }
        }
        Ok((stream, peer))
    }

    #[inline]
    pub fn recv(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.blocking(Direction::Read, |fd, mode| calls::recv(fd, buffer, mode))
    }

    pub fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.blocking(Direction::Read, |fd, mode| calls::recv(fd, buffer, mode | libc::MSG_PEEK))
    }

    pub(super) fn recv_with_sender(&self, buffer: &mut [u8], flags: c_int) -> io::Result<(usize, SockAddr)> {
        self.blocking(Direction::Read, |fd, mode| calls::recv_from(fd, buffer, flags | mode))
    }

    #[inline]
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.recv(buffer)
    }

    pub fn read_vectored(&self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        // std calls `readv`, which unlike `recvmsg` does not wait when there is no room.
        if buffers.iter().all(|buffer| buffer.is_empty()) {
            return Ok(0);
        }
        self.blocking(Direction::Read, |fd, mode| calls::recv_vectored(fd, buffers, mode))
    }

    pub fn send(&self, buffer: &[u8]) -> io::Result<usize> {
        self.blocking(Direction::Write, |fd, mode| calls::send(fd, &[IoSlice::new(buffer)], mode | libc::MSG_NOSIGNAL))
    }

    #[inline]
    pub fn write_vectored(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        if poller::may_block() {
            return calls::send(self.std().as_fd(), buffers, libc::MSG_NOSIGNAL);
        }
        let mut transfer = Transfer::new(buffers);
        let last = self.blocking(Direction::Write, |fd, mode| {
            transfer.advance(fd.as_raw_fd(), |rest, _| calls::send(fd, rest, mode | libc::MSG_NOSIGNAL))
        });
        transfer.finish(last)
    }
}
