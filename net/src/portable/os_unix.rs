//! What a Unix socket does in its own way. `os_windows` has the same names.

use setpark_runtime::internal::Direction;
use socket2::SockRef;
use std::io;
use std::os::fd::AsRawFd;

pub use libc::EINPROGRESS as CONNECTING;
pub use std::os::fd::AsFd as AsHandle;

/// How std reports that a read or write timeout has passed.
pub const TIMED_OUT: io::ErrorKind = io::ErrorKind::WouldBlock;

/// Waits until a call would not block, and says whether it came to that.
pub fn poll(handle: &impl AsHandle, direction: Direction, milliseconds: i32) -> io::Result<bool> {
    let events = if direction == Direction::Read { libc::POLLIN } else { libc::POLLOUT };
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
