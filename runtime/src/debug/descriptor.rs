//! What a descriptor is, for the dump of a thread that waits for it.

use std::net::{SocketAddr, TcpStream};
use std::os::fd::{FromRawFd, RawFd};
use std::{fs, mem::ManuallyDrop, path::PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Descriptor {
    /// Only an internet socket has these addresses, and only a connected one has a peer.
    Socket { local: Option<SocketAddr>, peer: Option<SocketAddr> },
    /// Anything else, by its name in `/proc`, such as `pipe:[4711]`.
    Other(PathBuf),
    /// It has been closed, or `/proc` cannot be read.
    Unknown,
}

impl Descriptor {
    pub fn of(number: RawFd) -> Self {
        match fs::read_link(format!("/proc/self/fd/{number}")) {
            Ok(name) if name.as_os_str().as_encoded_bytes().starts_with(b"socket:") => {
                // SAFETY: the stream is never dropped, and is only asked for its addresses. If the descriptor has been
                // closed or reused meanwhile, that gives an error or another socket's.
                let socket = ManuallyDrop::new(unsafe { TcpStream::from_raw_fd(number) });
                Self::Socket { local: socket.local_addr().ok(), peer: socket.peer_addr().ok() }
            }
            Ok(name) => Self::Other(name),
            Err(_) => Self::Unknown,
        }
    }
}
