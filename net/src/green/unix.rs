//! The waits that only Unix sockets have: for room at the peer.

use super::socket::Socket;
use setpark_runtime::internal::Instant;
use setpark_runtime::internal::poller::{self, Direction};
use socket2::{Domain, SockAddr, Type};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::{ffi::OsStr, io, os::fd::AsRawFd, path::Path};

impl Socket<UnixStream> {
    pub fn connect_addr(socket_addr: &SocketAddr) -> io::Result<Self> {
        if poller::may_block() {
            return UnixStream::connect_addr(socket_addr).map(Self::new);
        }
        // Nobody else can see the socket yet, so it may be non-blocking for a while.
        let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
        let address = from_std(socket_addr)?;
        let attempt = |blocks: bool| socket.set_nonblocking(!blocks).and_then(|()| socket.connect(&address));
        poller::retry_at_peer(socket.as_raw_fd(), name(socket_addr), || Ok(Instant::NEVER), attempt)?;
        socket.set_nonblocking(false)?;
        Ok(Self::new(socket.into()))
    }
}

impl Socket<UnixDatagram> {
    pub fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let (length, sender) = self.recv_with_sender(buffer, 0)?;
        Ok((length, to_std(&sender)?))
    }

    pub fn send_to_addr(&self, buffer: &[u8], socket_addr: &SocketAddr) -> io::Result<usize> {
        if poller::may_block() {
            return self.std().send_to_addr(buffer, socket_addr);
        }
        let address = from_std(socket_addr)?;
        let attempt = |blocks| {
            let flags = libc::MSG_NOSIGNAL | if blocks { 0 } else { libc::MSG_DONTWAIT };
            self.options().send_to_with_flags(buffer, &address, flags)
        };
        poller::retry_at_peer(self.number(), name(socket_addr), || self.deadline(Direction::Write), attempt)
    }
}

/// The bytes of an address's path or abstract name.
fn name(address: &SocketAddr) -> &[u8] {
    address.as_pathname().map(|path| path.as_os_str().as_bytes()).or(address.as_abstract_name()).unwrap_or_default()
}

fn from_std(address: &SocketAddr) -> io::Result<SockAddr> {
    match address.as_abstract_name() {
        Some(name) => SockAddr::unix(OsStr::from_bytes(&[&[0], name].concat())),
        None => SockAddr::unix(address.as_pathname().unwrap_or(Path::new(""))),
    }
}

fn to_std(address: &SockAddr) -> io::Result<SocketAddr> {
    // The kernel gives no address at all for a sender that is not bound.
    let unnamed = || SocketAddr::from_pathname("");
    if !address.is_unix() {
        return unnamed();
    }
    match (address.as_abstract_namespace(), address.as_pathname()) {
        (Some(name), _) => SocketAddr::from_abstract_name(name),
        // C can bind a path that is one byte too long for std to build. An error here would lose the datagram.
        (None, Some(path)) => SocketAddr::from_pathname(path).or_else(|_| unnamed()),
        (None, None) => unnamed(),
    }
}
