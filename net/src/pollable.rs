//! The adapter that makes a descriptor park: try the call without blocking, and wait for the poller if it would.
//!
//! Invariant: nothing here changes `O_NONBLOCK`. That flag belongs to the open file, which other descriptors and other
//! processes may share, so each call asks not to block in some way of its own.

use crate::calls::{self, WholeWrite};
use setpark_runtime::internal::Instant;
use setpark_runtime::internal::poller::{Direction, Source};
use socket2::{Domain, SockRef, Type};
use std::ffi::c_int;
use std::io::{self, IoSlice, IoSliceMut, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::{fmt, time::Duration};

/// The ways to read or write without blocking. `UNKNOWN` lasts until the first call.
const UNKNOWN: u8 = 0;
/// Pass `RWF_NOWAIT`. Sockets take it, and pipes do from Linux 6.4.
const NO_WAIT: u8 = 1;
/// Ask `poll` first. If another reader or writer then gets in, the call blocks and a spare worker takes over.
const POLL_FIRST: u8 = 2;
/// There is no way: storage is always said to be ready.
const BLOCK: u8 = 3;

/// A `shutdown` fails a Unix socket's blocked writer, but gives epoll no event. So a parked one looks this often.
pub(crate) const UNIX_RECHECK: Duration = Duration::from_millis(250);
/// The bytes that a terminal has room for when `poll` says that it has any: one of the kernel's smallest buffers.
const TERMINAL_ROOM: usize = 256;

/// Makes any pollable descriptor park the green thread that waits for it: a pipe, a child's output, a terminal.
///
/// Reads and writes go straight to the descriptor, as a [`File`](std::fs::File)'s do. They pass by any buffer that `T`
/// has, so put a [`BufReader`](io::BufReader) or a TLS stream outside the adapter. The descriptor's flags are left as
/// they are, and a call waits even if `O_NONBLOCK` is among them. A regular file works, but blocks as it does in std.
///
/// ```
/// use setpark::net::Pollable;
/// use std::process::{Command, Stdio};
///
/// setpark::run(|| {
///     let mut child = Command::new("echo").arg("hello").stdout(Stdio::piped()).spawn()?;
///     let output = Pollable::new(child.stdout.take().unwrap());
///     assert_eq!(std::io::read_to_string(output)?, "hello\n");
///     child.wait()
/// })?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Pollable<T> {
    /// First, so that it is dropped while the descriptor is open.
    source: Source,
    inner: T,
    // ORDERING: Relaxed for both, as each is a setting that guards no data.
    /// Nanoseconds for each direction, or zero for no timeout.
    timeouts: [AtomicU64; 2],
    way: AtomicU8,
    /// How often a waiting writer tries again unasked, for a file that can fail it without an event.
    recheck_writes: Option<Duration>,
    /// A datagram socket tells only a blocking read that it has been shut down, so `read` has to ask.
    datagrams: bool,
}

impl<T: AsFd> Pollable<T> {
    /// Wraps `inner`, which must go on naming the same descriptor.
    pub fn new(inner: T) -> Self {
        let socket = SockRef::from(&inner);
        let (domain, kind) = (socket.domain().ok(), socket.r#type().ok());
        let recheck_writes = (domain == Some(Domain::UNIX)).then_some(UNIX_RECHECK);
        Self { datagrams: kind == Some(Type::DGRAM), ..Self::rechecking_writes(inner, recheck_writes) }
    }

    pub(crate) fn rechecking_writes(inner: T, recheck_writes: Option<Duration>) -> Self {
        let source = Source::new(inner.as_fd());
        Self {
            source,
            inner,
            timeouts: Default::default(),
            way: AtomicU8::new(UNKNOWN),
            recheck_writes,
            datagrams: false,
        }
    }

    /// The wrapped value.
    pub fn get_ref(&self) -> &T {
        &self.inner
    }

    /// Gives the wrapped value back.
    pub fn into_inner(self) -> T {
        self.inner
    }

    /// Makes a read that has waited for `timeout` fail with [`WouldBlock`](io::ErrorKind::WouldBlock), as a socket's
    /// does. With `None` it waits for ever.
    ///
    /// # Errors
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) if the timeout is zero.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.set_timeout(Direction::Read, timeout)
    }

    /// As [`set_read_timeout`](Self::set_read_timeout), for writes. One that has written something returns that count.
    pub fn set_write_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.set_timeout(Direction::Write, timeout)
    }

    /// Calls `attempt` until it gives anything but [`WouldBlock`](io::ErrorKind::WouldBlock), and between calls parks
    /// until there is new input or the read timeout has passed.
    ///
    /// This is for calls other than `read`. `attempt` must not block, and must say `WouldBlock` only if the descriptor
    /// has.
    ///
    /// ```
    /// use setpark::net::Pollable;
    /// use std::os::unix::net::UnixDatagram;
    ///
    /// let (sender, receiver) = UnixDatagram::pair()?;
    /// receiver.set_nonblocking(true)?;
    /// let receiver = Pollable::new(receiver);
    /// let waiter = setpark::thread::spawn(move || receiver.read_with(|socket| socket.recv(&mut [0; 16])));
    /// sender.send(b"ping")?;
    /// assert_eq!(waiter.join().unwrap()?, 4);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn read_with<R>(&self, attempt: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.retry(Direction::Read, || Ok(self.deadline(Direction::Read)), attempt)
    }

    /// As [`read_with`](Self::read_with), but it waits for room to write, under the write timeout.
    pub fn write_with<R>(&self, attempt: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.retry(Direction::Write, || Ok(self.deadline(Direction::Write)), attempt)
    }

    pub(crate) fn set_timeout(&self, direction: Direction, timeout: Option<Duration>) -> io::Result<()> {
        if timeout == Some(Duration::ZERO) {
            return Err(zero_timeout());
        }
        let nanos = timeout.map_or(0, |timeout| timeout.as_nanos().try_into().unwrap_or(0));
        self.timeouts[direction as usize].store(nanos, Relaxed);
        Ok(())
    }

    /// When a wait that starts now must end.
    #[inline]
    pub(crate) fn deadline(&self, direction: Direction) -> Instant {
        match self.timeouts[direction as usize].load(Relaxed) {
            0 => Instant::NEVER,
            nanos => Instant::after(Duration::from_nanos(nanos)),
        }
    }

    /// The loop under every call that may wait. It asks for `deadline` only if it has to.
    #[inline]
    pub(crate) fn retry<R>(
        &self,
        direction: Direction,
        deadline: impl Fn() -> io::Result<Instant>,
        mut attempt: impl FnMut(&T) -> io::Result<R>,
    ) -> io::Result<R> {
        let mut known = None;
        loop {
            let seen = self.source.edges(direction);
            match attempt(&self.inner) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    // A timeout is reported only after a try, since the timer can be quicker than the poller.
                    let deadline = *known.insert(known.map_or_else(&deadline, Ok)?);
                    if deadline.has_passed() {
                        return Err(error);
                    }
                    let recheck = self.recheck_writes.filter(|_| direction == Direction::Write);
                    self.source.wait(
                        direction,
                        seen,
                        recheck.map_or(deadline, |soon| deadline.min(Instant::after(soon))),
                    );
                }
                result => return result,
            }
        }
    }

    /// Makes one read or write without blocking, if the file has a way. `call` is given its flags and that way.
    fn without_blocking(&self, events: i16, mut call: impl FnMut(c_int, u8) -> io::Result<usize>) -> io::Result<usize> {
        let fd = self.inner.as_fd();
        loop {
            let better = match self.way.load(Relaxed) {
                UNKNOWN if calls::is_storage(fd)? => BLOCK,
                UNKNOWN => NO_WAIT,
                NO_WAIT => match call(libc::RWF_NOWAIT, NO_WAIT) {
                    Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => POLL_FIRST,
                    result => return result,
                },
                POLL_FIRST => return calls::check_ready(fd, events).and_then(|()| call(0, POLL_FIRST)),
                _ => return call(0, BLOCK),
            };
            self.way.store(better, Relaxed);
        }
    }

    fn read_buffers(&self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        if buffers.iter().all(|buffer| buffer.is_empty()) {
            return Ok(0);
        }
        let fd = self.inner.as_fd();
        self.read_with(|_| {
            // Asked first, so that a datagram that came just before the shutdown is still read.
            let ended = self.datagrams && calls::input_has_ended(fd);
            match self.without_blocking(libc::POLLIN, |flags, _| calls::read(fd, buffers, flags)) {
                Err(error) if ended && error.kind() == io::ErrorKind::WouldBlock => Ok(0),
                result => result,
            }
        })
    }

    fn write_buffers(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        let (fd, mut whole) = (self.inner.as_fd(), WholeWrite::new(buffers));
        let once = |buffers: &[IoSlice<'_>]| {
            self.without_blocking(libc::POLLOUT, |flags, way| {
                let total = || buffers.iter().fold(0usize, |sum, buffer| sum.saturating_add(buffer.len()));
                // `poll` promises room for no more than this.
                let piece = match buffers.iter().find(|buffer| !buffer.is_empty()).filter(|_| way == POLL_FIRST) {
                    // Only to keep a timeout, as other writers could then come between the pieces of a line.
                    Some(first) if self.deadline(Direction::Write) != Instant::NEVER && fd.is_terminal() => {
                        terminal_piece(first)
                    }
                    Some(first) if total() > libc::PIPE_BUF => &first[..first.len().min(libc::PIPE_BUF)],
                    _ => return calls::write(fd, buffers, flags),
                };
                calls::write(fd, &[IoSlice::new(piece)], flags)
            })
        };
        let last = self.write_with(|_| whole.advance(fd, once));
        whole.finish(last)
    }
}

/// The start of `bytes` that a ready terminal takes at once. It looks for room again at each control character.
fn terminal_piece(bytes: &[u8]) -> &[u8] {
    let plain = bytes.iter().take(TERMINAL_ROOM).take_while(|byte| !byte.is_ascii_control()).count();
    &bytes[..plain.max(1)]
}

pub(crate) fn zero_timeout() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "cannot set a 0 duration timeout")
}

macro_rules! read_and_write {
    ($($type:ty),*) => {$(
        impl<T: AsFd> Read for $type {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                self.read_buffers(&mut [IoSliceMut::new(buffer)])
            }

            fn read_vectored(&mut self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
                self.read_buffers(buffers)
            }
        }

        impl<T: AsFd> Write for $type {
            fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
                self.write_buffers(&[IoSlice::new(buffer)])
            }

            fn write_vectored(&mut self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
                self.write_buffers(buffers)
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }
    )*};
}

read_and_write!(Pollable<T>, &Pollable<T>);

impl<T: AsFd> AsFd for Pollable<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

impl<T: AsFd> AsRawFd for Pollable<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.inner.as_fd().as_raw_fd()
    }
}

impl<T: fmt::Debug> fmt::Debug for Pollable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pollable").field(&self.inner).finish()
    }
}
