//! The waits that only Unix sockets have. `poll` cannot wait for room at a peer that is not connected.

use super::socket::{Socket, once_ready};
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};

impl Socket<UnixStream> {
    pub fn connect_addr(address: &SocketAddr) -> io::Result<Self> {
        UnixStream::connect_addr(address).map(Self::new)
    }
}

impl Socket<UnixDatagram> {
    once_ready! {
        Read: fn recv(buffer: &mut [u8]) -> usize;
        Read: fn recv_from(buffer: &mut [u8]) -> (usize, SocketAddr);
        Write: fn send(buffer: &[u8]) -> usize;
        Write: fn send_to_addr(buffer: &[u8], address: &SocketAddr) -> usize;
    }
}
