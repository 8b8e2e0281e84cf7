//! What a Windows socket does in its own way. `os_unix` has the same names.

use socket2::SockRef;
use std::io;
use std::os::windows::io::AsRawSocket;
use windows_sys::Win32::Networking::WinSock::{WSAPOLLFD, WSAPoll};

pub use std::os::windows::io::AsSocket as AsHandle;
pub use windows_sys::Win32::Networking::WinSock::{
    POLLRDNORM as READABLE, POLLWRNORM as WRITABLE, WSAEWOULDBLOCK as CONNECTING,
};

/// How std reports that a read or write timeout has passed.
pub const TIMED_OUT: io::ErrorKind = io::ErrorKind::TimedOut;

/// Waits until a call would not block, and says whether it came to that.
pub fn poll(handle: &impl AsHandle, events: i16, milliseconds: i32) -> io::Result<bool> {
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

/// The traits by which a socket lends, gives and takes its handle.
macro_rules! handle_traits {
    ($type:ident, $std:ty) => {
        $crate::portable::forward::handle_traits!(
            $type,
            $std,
            std::os::windows::io,
            OwnedSocket,
            BorrowedSocket,
            RawSocket,
            AsSocket::as_socket,
            AsRawSocket::as_raw_socket,
            FromRawSocket::from_raw_socket,
            IntoRawSocket::into_raw_socket
        );
    };
}
pub(super) use handle_traits;
