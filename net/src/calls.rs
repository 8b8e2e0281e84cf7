//! The system calls that std does not offer with flags, and a write that goes on until it is whole.

use nix::poll::{self, PollFd, PollFlags, PollTimeout};
use nix::sys::socket::{self, MsgFlags};
use socket2::{SockAddr, SockRef};
use std::ffi::{c_int, c_short};
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

/// The most buffers that the kernel takes in one call. As in std, the rest wait for the next.
const MOST_BUFFERS: usize = libc::UIO_MAXIOV as usize;

pub fn would_block() -> io::Error {
    io::Error::from_raw_os_error(libc::EAGAIN)
}

fn count(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Which of `events` hold now, with any error or hang-up.
pub fn poll_now(fd: BorrowedFd<'_>, events: c_short) -> io::Result<c_short> {
    let mut request = [PollFd::new(fd, PollFlags::from_bits_retain(events))];
    while poll::poll(&mut request, PollTimeout::ZERO).map(|_| false).or_else(is_interrupted)? {}
    Ok(request[0].revents().map_or(events, |events| events.bits()))
}

fn is_interrupted(error: nix::Error) -> nix::Result<bool> {
    if error == nix::Error::EINTR { Ok(true) } else { Err(error) }
}

/// Fails with `WouldBlock` unless a call that waits for `events` would return at once.
pub fn check_ready(fd: BorrowedFd<'_>, events: c_short) -> io::Result<()> {
    if poll_now(fd, events)? == 0 { Err(would_block()) } else { Ok(()) }
}

/// Whether a socket has been shut down for reading.
pub fn input_has_ended(fd: BorrowedFd<'_>) -> bool {
    poll_now(fd, libc::POLLRDHUP).is_ok_and(|events| events & libc::POLLRDHUP != 0)
}

/// Whether `fd` is a file, folder or disk, which is always "ready" however long it takes.
pub fn is_storage(fd: BorrowedFd<'_>) -> io::Result<bool> {
    let mode = nix::sys::stat::fstat(fd)?.st_mode;
    Ok(matches!(mode & libc::S_IFMT, libc::S_IFREG | libc::S_IFDIR | libc::S_IFBLK))
}

/// `readv` with `RWF_` flags.
pub fn read(fd: BorrowedFd<'_>, buffers: &mut [IoSliceMut<'_>], flags: c_int) -> io::Result<usize> {
    let length = buffers.len().min(MOST_BUFFERS) as c_int;
    // SAFETY: an `IoSliceMut` is an `iovec` of writable bytes. An offset of -1 is the file's own.
    count(unsafe { libc::preadv2(fd.as_raw_fd(), buffers.as_mut_ptr().cast(), length, -1, flags) })
}

/// `writev` with `RWF_` flags.
pub fn write(fd: BorrowedFd<'_>, buffers: &[IoSlice<'_>], flags: c_int) -> io::Result<usize> {
    let length = buffers.len().min(MOST_BUFFERS) as c_int;
    // SAFETY: an `IoSlice` is an `iovec` of readable bytes. An offset of -1 is the file's own.
    count(unsafe { libc::pwritev2(fd.as_raw_fd(), buffers.as_ptr().cast(), length, -1, flags) })
}

#[inline]
pub fn recv(fd: BorrowedFd<'_>, buffer: &mut [u8], flags: c_int) -> io::Result<usize> {
    Ok(socket::recv(fd.as_raw_fd(), buffer, MsgFlags::from_bits_retain(flags))?)
}

pub fn recv_from(fd: BorrowedFd<'_>, buffer: &mut [u8], flags: c_int) -> io::Result<(usize, SockAddr)> {
    // SAFETY: socket2 promises to write no uninitialised bytes to the buffer.
    let buffer = unsafe { &mut *(ptr::from_mut(buffer) as *mut [MaybeUninit<u8>]) };
    SockRef::from(&fd).recv_from_with_flags(buffer, flags)
}

pub fn recv_vectored(fd: BorrowedFd<'_>, buffers: &mut [IoSliceMut<'_>], flags: c_int) -> io::Result<usize> {
    let (count, flags) = (buffers.len().min(MOST_BUFFERS), MsgFlags::from_bits_retain(flags));
    Ok(socket::recvmsg::<()>(fd.as_raw_fd(), &mut buffers[..count], None, flags)?.bytes)
}

/// Never raises `SIGPIPE`.
#[inline]
pub fn send(fd: BorrowedFd<'_>, buffers: &[IoSlice<'_>], flags: c_int) -> io::Result<usize> {
    let (socket, flags) = (SockRef::from(&fd), flags | libc::MSG_NOSIGNAL);
    match buffers {
        [buffer] => socket.send_with_flags(buffer, flags),
        _ => socket.send_vectored_with_flags(&buffers[..buffers.len().min(MOST_BUFFERS)], flags),
    }
}

/// A write to a stream. A blocking one returns only when all is written, and programs have come to rely on that.
pub struct WholeWrite<'a> {
    /// What is left: these buffers, but for the first `offset` bytes of the first.
    buffers: &'a [IoSlice<'a>],
    offset: usize,
    written: usize,
}

impl<'a> WholeWrite<'a> {
    #[inline]
    pub fn new(buffers: &'a [IoSlice<'a>]) -> Self {
        Self { buffers: &buffers[..buffers.len().min(MOST_BUFFERS)], offset: 0, written: 0 }
    }

    /// Calls `write` until all is written or it fails. After `WouldBlock` this can be called again.
    #[inline]
    pub fn advance(
        &mut self,
        fd: BorrowedFd<'_>,
        mut write: impl FnMut(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> io::Result<()> {
        // A write that meets a socket's error takes it away, and the caller's next write is the one to report it.
        while self.written == 0 || poll_now(fd, 0)? & libc::POLLERR == 0 {
            let count = match self.offset {
                0 => write(self.buffers)?,
                offset => write(&[IoSlice::new(&self.buffers[0][offset..])])?,
            };
            self.written += count;
            self.offset += count;
            while let Some((first, rest)) = self.buffers.split_first().filter(|(first, _)| first.len() <= self.offset) {
                (self.buffers, self.offset) = (rest, self.offset - first.len());
            }
            if self.buffers.is_empty() || count == 0 {
                break;
            }
        }
        Ok(())
    }

    /// The write's result, given how its last `advance` ended. An error counts only if nothing was written.
    #[inline]
    pub fn finish(self, last: io::Result<()>) -> io::Result<usize> {
        if self.written == 0 { last.map(|()| 0) } else { Ok(self.written) }
    }
}
