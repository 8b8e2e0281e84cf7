//! A read or write that goes on until its buffers are done, as a blocking write to a stream does.

use crate::sys::descriptor::poll_now;
use std::io::{self, IoSlice};
use std::os::fd::RawFd;

/// The most buffers that the kernel takes in one call.
pub const MOST_BUFFERS: usize = libc::UIO_MAXIOV as usize;

/// One of a call's buffers.
pub trait Buffer: Copy {
    /// Its length in bytes.
    fn length(self) -> usize;
    /// The buffer without its first `count` bytes.
    fn after(self, count: usize) -> Self;
}

impl Buffer for IoSlice<'_> {
    fn length(self) -> usize {
        self.len()
    }

    fn after(mut self, count: usize) -> Self {
        self.advance(count);
        self
    }
}

impl Buffer for libc::iovec {
    fn length(self) -> usize {
        self.iov_len
    }

    fn after(self, count: usize) -> Self {
        Self { iov_base: self.iov_base.wrapping_byte_add(count), iov_len: self.iov_len - count }
    }
}

/// How far such a call has come.
pub struct Transfer<'a, B> {
    /// What is left: these buffers, but for the first `offset` bytes of the first.
    buffers: &'a [B],
    offset: usize,
    done: usize,
}

impl<'a, B: Buffer> Transfer<'a, B> {
    /// As in std, buffers past the kernel's limit are left for the caller's next call.
    #[inline]
    pub fn new(buffers: &'a [B]) -> Self {
        Self { buffers: &buffers[..buffers.len().min(MOST_BUFFERS)], offset: 0, done: 0 }
    }

    /// Has `call` move what is left, until all is done or it fails. `call` is also told whether this is the first
    /// piece. After `WouldBlock` this can be called again.
    #[inline]
    pub fn advance(&mut self, fd: RawFd, mut call: impl FnMut(&[B], bool) -> io::Result<usize>) -> io::Result<()> {
        // A call that meets a socket's error takes it away, but it is the caller's next call that must report it.
        // `POLLERR` alone may only mean that a healthy socket has timestamps in its error queue.
        while self.done == 0 || poll_now(fd, 0)? != libc::POLLERR | libc::POLLHUP {
            let count = match self.offset {
                0 => call(self.buffers, self.done == 0)?,
                offset => call(&[self.buffers[0].after(offset)], false)?,
            };
            self.done += count;
            self.offset += count;
            while let Some((first, rest)) = self.buffers.split_first()
                && first.length() <= self.offset
            {
                (self.buffers, self.offset) = (rest, self.offset - first.length());
            }
            if self.buffers.is_empty() || count == 0 {
                break;
            }
        }
        Ok(())
    }

    /// The call's result, given how its last `advance` ended. An error counts only if nothing was moved.
    #[inline]
    pub fn finish(self, last: io::Result<()>) -> io::Result<usize> {
        if self.done == 0 { last.map(|()| 0) } else { Ok(self.done) }
    }
}
