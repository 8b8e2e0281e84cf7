//! The adapter that makes a descriptor park: try the call without blocking, and wait for the poller if it would.
//!
//! Invariant: nothing here changes `O_NONBLOCK`. That flag belongs to the open file, which other descriptors and other
//! processes may share, so each call asks not to block in some way of its own.

use super::calls;
use super::terminal::{self, ReadEnd};
use setpark_runtime::internal::Instant;
use setpark_runtime::internal::poller::{self, Direction, FileKind, Source, Transfer};
use std::ffi::c_int;
use std::io::{self, IoSlice, IoSliceMut, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::{fmt, time::Duration};

/// Makes any pollable descriptor park the green thread that waits for it: a pipe, a child's output, a terminal.
///
/// Reads and writes go straight to the descriptor, as a [`File`](std::fs::File)'s do. They pass by any buffer that `T`
/// has, so put a [`BufReader`](io::BufReader) or a TLS stream outside the adapter. The descriptor's flags are left as
/// they are, and a call waits even if `O_NONBLOCK` is among them. A regular file works, but blocks as it does in std.
/// A datagram keeps its bounds, and a socket's or a terminal's own timeout still ends a wait.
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
    _source: Source,
    inner: T,
    // ORDERING: Relaxed for both, as each is a setting that guards no data.
    /// Nanoseconds for each direction, or zero for no timeout.
    timeouts: [AtomicU64; 2],
    /// Whether the file has refused `RWF_NOWAIT`, as terminals and named pipes do.
    must_poll: AtomicBool,
    /// Asked at the first read or write.
    kind: OnceLock<FileKind>,
}

impl<T: AsFd> Pollable<T> {
    /// Wraps `inner`, which must go on naming the same descriptor.
    pub fn new(inner: T) -> Self {
        let _source = Source::new(inner.as_fd());
        Self { _source, inner, timeouts: Default::default(), must_poll: AtomicBool::new(false), kind: OnceLock::new() }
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
    /// does. With `None` it waits for as long as the file itself would.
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
    pub fn read_with<R>(&self, mut attempt: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        poller::retry(self.as_raw_fd(), Direction::Read, || Ok(self.deadline(Direction::Read)), || attempt(&self.inner))
    }

    /// As [`read_with`](Self::read_with), but it waits for room to write, under the write timeout.
    pub fn write_with<R>(&self, mut attempt: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        poller::retry(
            self.as_raw_fd(),
            Direction::Write,
            || Ok(self.deadline(Direction::Write)),
            || attempt(&self.inner),
        )
    }

    pub(super) fn set_timeout(&self, direction: Direction, timeout: Option<Duration>) -> io::Result<()> {
        if timeout == Some(Duration::ZERO) {
            return Err(zero_timeout());
        }
        let nanos = timeout.map_or(0, |timeout| timeout.as_nanos().try_into().unwrap_or(0));
        self.timeouts[direction as usize].store(nanos, Relaxed);
        Ok(())
    }

    /// When a wait that starts now must end.
    #[inline]
    pub(super) fn deadline(&self, direction: Direction) -> Instant {
        match self.timeouts[direction as usize].load(Relaxed) {
            0 => Instant::NEVER,
            nanos => Instant::after(Duration::from_nanos(nanos)),
        }
    }

    fn kind(&self) -> io::Result<FileKind> {
        match self.kind.get() {
            Some(&kind) => Ok(kind),
            None => poller::identify(self.as_raw_fd()).map(|(kind, _)| *self.kind.get_or_init(|| kind)),
        }
    }

    /// When a read or write gives up: by the adapter's timeout, or else by a socket's own.
    fn socket_deadline(&self, direction: Direction) -> Instant {
        let own = || poller::socket_timeout(self.as_raw_fd(), direction).map_or(Instant::NEVER, Instant::after);
        Some(self.deadline(direction)).filter(|&deadline| deadline != Instant::NEVER).unwrap_or_else(own)
    }

    /// Makes one read or write of a pipe or a device without blocking. `call` is given its flags.
    ///
    /// A file that refuses `RWF_NOWAIT` is polled first. If another reader or writer then gets in, the call blocks and
    /// a spare worker takes over.
    fn once(&self, direction: Direction, mut call: impl FnMut(c_int) -> io::Result<usize>) -> io::Result<usize> {
        if !self.must_poll.load(Relaxed) {
            match call(libc::RWF_NOWAIT) {
                Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => self.must_poll.store(true, Relaxed),
                result => return result,
            }
        }
        poller::check_ready(self.as_raw_fd(), direction).and_then(|()| call(0))
    }

    fn read_buffers(&self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        let (fd, length) = (self.as_fd(), buffers.iter().map(|buffer| buffer.len()).sum());
        if length == 0 {
            return Ok(0);
        }
        let end = match self.kind()? {
            FileKind::Storage => return calls::read(fd, buffers, 0),
            FileKind::Socket => return self.read_socket(buffers),
            FileKind::Pipe => ReadEnd::Input,
            FileKind::Other => terminal::read_end(fd, length),
        };
        let silence_ends = match end {
            ReadEnd::Input => Instant::NEVER,
            ReadEnd::Silence(time) => Instant::after(time),
            ReadEnd::FullBuffer => return calls::read(fd, buffers, 0),
        };
        let deadline = || Ok(self.deadline(Direction::Read).min(silence_ends));
        let attempt = || self.once(Direction::Read, |flags| calls::read(fd, buffers, flags));
        match poller::retry(fd.as_raw_fd(), Direction::Read, deadline, attempt) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && silence_ends.has_passed() => Ok(0),
            result => result,
        }
    }

    fn read_socket(&self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        let (fd, number) = (self.as_fd(), self.as_raw_fd());
        let attempt = || match calls::recv_vectored(fd, buffers, libc::MSG_DONTWAIT) {
            // A datagram socket tells only a blocking read that it has been shut down. The second try is for a
            // datagram that came just before the shutdown.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && poller::input_has_ended(number) => {
                calls::recv_vectored(fd, buffers, libc::MSG_DONTWAIT).or(Ok(0))
            }
            result => result,
        };
        poller::retry(number, Direction::Read, || Ok(self.socket_deadline(Direction::Read)), attempt)
    }

    fn write_buffers(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        let (fd, number, kind) = (self.as_fd(), self.as_raw_fd(), self.kind()?);
        let once = |buffers: &[IoSlice<'_>], _| match kind {
            FileKind::Storage => calls::write(fd, buffers, 0),
            FileKind::Socket => calls::send(fd, buffers, libc::MSG_DONTWAIT),
            FileKind::Pipe | FileKind::Other => self.once(Direction::Write, |flags| {
                match Some(buffers).filter(|_| flags == 0).and_then(|buffers| self.promised_piece(kind, buffers)) {
                    Some(piece) => calls::write(fd, &[IoSlice::new(piece)], flags),
                    None => calls::write(fd, buffers, flags),
                }
            }),
        };
        if buffers.iter().all(|buffer| buffer.is_empty()) {
            return calls::write(fd, buffers, 0);
        }
        let mut transfer = Transfer::new(buffers);
        let deadline = || Ok(self.socket_deadline(Direction::Write));
        let last = poller::retry(number, Direction::Write, deadline, || transfer.advance(number, once));
        transfer.finish(last)
    }

    /// The start of `buffers` for which `poll` promises room. `None` if the write is to go whole, as it must to a device
    /// that takes each write for one message.
    fn promised_piece<'a>(&self, kind: FileKind, buffers: &'a [IoSlice<'_>]) -> Option<&'a [u8]> {
        let first = buffers.iter().find(|buffer| !buffer.is_empty())?;
        if kind == FileKind::Pipe {
            let total = buffers.iter().fold(0usize, |sum, buffer| sum.saturating_add(buffer.len()));
            return (total > libc::PIPE_BUF).then(|| &first[..first.len().min(libc::PIPE_BUF)]);
        }
        // Only to keep a timeout, as other writers could then come between the pieces of a line.
        (self.deadline(Direction::Write) != Instant::NEVER && self.as_fd().is_terminal())
            .then(|| terminal::piece(first))
    }
}

pub(super) fn zero_timeout() -> io::Error {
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
