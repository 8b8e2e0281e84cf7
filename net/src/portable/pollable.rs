//! Timeouts and cancellation for a pipe or any other descriptor.

use super::socket::{Socket, retry};
use setpark_runtime::internal::{Direction, Instant, cancel};
use socket2::{SockRef, Type};
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, RawFd};
use std::sync::{Mutex, PoisonError};
use std::{fmt, fs::File, mem::ManuallyDrop, time::Duration};

/// A descriptor whose reads and writes can time out and be cancelled. It leaves the descriptor's mode as it is.
pub struct Pollable<T> {
    inner: Socket<T>,
    /// For reads, and for writes.
    timeouts: Mutex<[Option<Duration>; 2]>,
}

impl<T: AsFd> Pollable<T> {
    /// Wraps `inner`.
    pub fn new(inner: T) -> Self {
        Self { inner: Socket::new(inner), timeouts: Mutex::default() }
    }

    /// The wrapped value.
    pub fn get_ref(&self) -> &T {
        &self.inner.std
    }

    /// Unwraps the value.
    pub fn into_inner(self) -> T {
        self.inner.std
    }

    /// Makes a read that has waited for `timeout` fail with [`WouldBlock`](io::ErrorKind::WouldBlock). Zero is an error.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.set_timeout(Direction::Read, timeout)
    }

    /// As [`set_read_timeout`](Self::set_read_timeout), for writes.
    pub fn set_write_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.set_timeout(Direction::Write, timeout)
    }

    /// Calls `attempt`, which must not block, and again whenever it would have and the descriptor becomes readable.
    pub fn read_with<R>(&self, mut attempt: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        retry(self, Direction::Read, self.deadline(Direction::Read), || attempt(self.get_ref()))
    }

    /// As [`read_with`](Self::read_with), for writing.
    pub fn write_with<R>(&self, mut attempt: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        retry(self, Direction::Write, self.deadline(Direction::Write), || attempt(self.get_ref()))
    }

    fn set_timeout(&self, direction: Direction, timeout: Option<Duration>) -> io::Result<()> {
        if timeout == Some(Duration::ZERO) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "cannot set a 0 duration timeout"));
        }
        self.timeouts.lock().unwrap_or_else(PoisonError::into_inner)[direction as usize] = timeout;
        Ok(())
    }

    fn deadline(&self, direction: Direction) -> Instant {
        let timeouts = self.timeouts.lock().unwrap_or_else(PoisonError::into_inner);
        timeouts[direction as usize].map_or(Instant::NEVER, Instant::after)
    }

    /// When a read or write gives up: by the adapter's timeout, or else by a socket's own.
    fn socket_deadline(&self, direction: Direction) -> Instant {
        match self.deadline(direction) {
            Instant::NEVER => self.inner.deadline(direction).unwrap_or(Instant::NEVER),
            deadline => deadline,
        }
    }
}

/// Lends `inner`'s descriptor to `f` as a file, which is how std reads and writes a descriptor of any kind.
fn as_file<R>(inner: &impl AsFd, f: impl FnOnce(&mut File) -> R) -> R {
    // SAFETY: the descriptor is open while `inner` is borrowed, and the file is never dropped.
    f(&mut ManuallyDrop::new(unsafe { File::from_raw_fd(inner.as_fd().as_raw_fd()) }))
}

impl<T: AsFd> Read for &Pollable<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        self.inner.when_ready(Direction::Read, self.socket_deadline(Direction::Read), |inner| {
            as_file(inner, |file| file.read(buffer))
        })
    }
}

impl<T: AsFd> Write for &Pollable<T> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        let (buffers, deadline) = (&[IoSlice::new(buffer)], self.socket_deadline(Direction::Write));
        let write = |inner: &T, buffers: &[IoSlice<'_>]| as_file(inner, |file| file.write_vectored(buffers));
        if deadline == Instant::NEVER && !cancel::is_active() {
            self.write_with(|inner| write(inner, buffers))
        } else if SockRef::from(self.get_ref()).r#type().is_ok_and(|kind| kind != Type::STREAM) {
            // A datagram must stay whole.
            self.inner.when_ready(Direction::Write, deadline, |inner| write(inner, buffers))
        } else {
            self.inner.write_in_pieces(buffers, deadline, write)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<T: AsFd> Read for Pollable<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl<T: AsFd> Write for Pollable<T> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        (&*self).write(buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<T: AsFd> AsFd for Pollable<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.get_ref().as_fd()
    }
}

impl<T: AsFd> AsRawFd for Pollable<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl<T: fmt::Debug> fmt::Debug for Pollable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pollable").field(&self.inner.std).finish()
    }
}
