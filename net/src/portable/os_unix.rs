//! What a Unix socket does in its own way. `os_windows` has the same names.

use socket2::SockRef;
use std::io;
use std::os::fd::AsRawFd;

pub use libc::{EINPROGRESS as CONNECTING, POLLIN as READABLE, POLLOUT as WRITABLE};
pub use std::os::fd::AsFd as AsHandle;

/// How std reports that a read or write timeout has passed.
pub const TIMED_OUT: io::ErrorKind = io::ErrorKind::WouldBlock;

/// Waits until a call would not block, and says whether it came to that.
pub fn poll(handle: &impl AsHandle, events: i16, milliseconds: i32) -> io::Result<bool> {
    let mut entry = libc::pollfd { fd: handle.as_fd().as_raw_fd(), events, revents: 0 };
    // SAFETY: there is one entry, which outlives the call.
    match unsafe { libc::poll(&mut entry, 1, milliseconds) } {
        -1 if io::Error::last_os_error().kind() != io::ErrorKind::Interrupted => Err(io::Error::last_os_error()),
        ready => Ok(ready > 0),
    }
}

pub fn is_nonblocking(socket: SockRef<'_>) -> Option<bool> {
    socket.nonblocking().ok()
}

/// The traits by which a socket lends, gives and takes its descriptor.
macro_rules! handle_traits {
    ($type:ident, $std:ty) => {
        $crate::portable::forward::handle_traits!(
            $type,
            $std,
            std::os::fd,
            OwnedFd,
            BorrowedFd,
            RawFd,
            AsFd::as_fd,
            AsRawFd::as_raw_fd,
            FromRawFd::from_raw_fd,
            IntoRawFd::into_raw_fd
        );
    };
}
pub(super) use handle_traits;
