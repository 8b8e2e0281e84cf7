//! The system calls that std does not offer with flags.

use nix::sys::socket::{self, MsgFlags};
use setpark_runtime::internal::poller::MOST_BUFFERS;
use socket2::{SockAddr, SockRef};
use std::ffi::c_int;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

fn count(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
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

#[inline]
pub fn send(fd: BorrowedFd<'_>, buffers: &[IoSlice<'_>], flags: c_int) -> io::Result<usize> {
    let socket = SockRef::from(&fd);
    match buffers {
        [buffer] => socket.send_with_flags(buffer, flags),
        _ => socket.send_vectored_with_flags(&buffers[..buffers.len().min(MOST_BUFFERS)], flags),
    }
}
