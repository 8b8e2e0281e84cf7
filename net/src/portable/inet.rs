//! The waits that only TCP and UDP have.

use super::os;
use super::socket::{Socket, may_block, once_ready, retry};
use setpark_runtime::internal::{Direction, Instant};
use socket2::{Domain, Type};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::{io, time::Duration};

impl Socket<TcpStream> {
    pub fn connect_timeout(addr: &SocketAddr, timeout: Duration) -> io::Result<Self> {
        if may_block() || timeout.is_zero() {
            return TcpStream::connect_timeout(addr, timeout).map(Self::new);
        }
        // Nobody else can see the socket yet, so it may be non-blocking for a while.
        let socket = socket2::Socket::new(Domain::for_address(*addr), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        let finish = || match os::poll(&socket, Direction::Write, 0)? {
            true => socket.take_error()?.map_or(Ok(()), Err),
            false => Err(io::ErrorKind::WouldBlock.into()),
        };
        let connected = match socket.connect(&(*addr).into()) {
            Err(error) if error.raw_os_error() == Some(os::CONNECTING) => {
                retry(&socket, Direction::Write, Instant::after(timeout), finish)
            }
            started => started,
        };
        match connected {
            Err(error) if error.kind() == os::TIMED_OUT => {
                Err(io::Error::new(io::ErrorKind::TimedOut, "connection timed out"))
            }
            connected => connected.and(socket.set_nonblocking(false)).map(|()| Self::new(socket.into())),
        }
    }

    once_ready! {
        Read: fn peek(buffer: &mut [u8]) -> usize;
    }
}

impl Socket<UdpSocket> {
    once_ready! {
        Read: fn recv(buffer: &mut [u8]) -> usize;
        Read: fn peek(buffer: &mut [u8]) -> usize;
        Read: fn recv_from(buffer: &mut [u8]) -> (usize, SocketAddr);
        Read: fn peek_from(buffer: &mut [u8]) -> (usize, SocketAddr);
        Write: fn send(buffer: &[u8]) -> usize;
        Write: fn send_to(buffer: &[u8], address: SocketAddr) -> usize;
    }
}
