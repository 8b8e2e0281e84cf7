//! What a Windows socket does in its own way. `os_unix` has the same names.

use setpark_runtime::internal::Direction;
use socket2::SockRef;
use std::io;
use std::os::windows::io::AsRawSocket;
use windows_sys::Win32::Networking::WinSock::{POLLRDNORM, POLLWRNORM, WSAPOLLFD, WSAPoll};

pub use std::os::windows::io::AsSocket as AsHandle;
pub use windows_sys::Win32::Networking::WinSock::WSAEWOULDBLOCK as CONNECTING;

/// How std reports that a read or write timeout has passed.
pub const TIMED_OUT: io::ErrorKind = io::ErrorKind::TimedOut;

/// Waits until a call would not block, and says whether it came to that.
pub fn poll(handle: &impl AsHandle, direction: Direction, milliseconds: i32) -> io::Result<bool> {
    let events = if direction == Direction::Read { POLLRDNORM } else { POLLWRNORM };
    let mut entry = WSAPOLLFD { fd: handle.as_socket().as_raw_socket() as usize, events, revents: 0 };
    // SAFETY: there is one entry, which outlives the call.
    match unsafe { WSAPoll(&mut entry, 1, milliseconds) } {
        ..0 => Err(io::Error::last_os_error()),
        ready => Ok(ready > 0),
    }
}

/// Windows has no call that tells.
pub fn is_nonblocking(_: SockRef<'_>) -> Option<bool> {
    None
}
