//! The waits that only TCP and UDP have.

use super::{pollable, socket::Socket};
use setpark_runtime::internal::Instant;
use setpark_runtime::internal::poller::{self, Direction};
use socket2::{Domain, SockAddr, SockRef, Type};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::{io, time::Duration};

impl Socket<TcpStream> {
    pub fn connect_timeout(addr: &SocketAddr, timeout: Duration) -> io::Result<Self> {
        // Nobody else can see the socket yet, so it may be non-blocking for a while.
        let socket = socket2::Socket::new(Domain::for_address(*addr), Type::STREAM.nonblocking(), None)?;
        let started = socket.connect(&(*addr).into());
        let stream = Self::new(socket.into());
        match started {
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => stream.finish_connecting(timeout)?,
            started => started?,
        }
        stream.set_nonblocking(false)?;
        Ok(stream)
    }

    fn finish_connecting(&self, timeout: Duration) -> io::Result<()> {
        if timeout.is_zero() {
            return Err(pollable::zero_timeout());
        }
        let attempt = || match poller::poll_now(self.number(), libc::POLLOUT)? {
            0 => Err(poller::would_block()),
            libc::POLLOUT => Ok(()),
            _ => self.std().take_error()?.map_or(Ok(()), Err),
        };
        match poller::retry(self.number(), Direction::Write, || Ok(Instant::after(timeout)), attempt) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(io::Error::new(io::ErrorKind::TimedOut, "connection timed out"))
            }
            result => result,
        }
    }
}

impl Socket<UdpSocket> {
    pub fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.recv_with_sender(buffer, 0).and_then(with_ip_address)
    }

    pub fn peek_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.recv_with_sender(buffer, libc::MSG_PEEK).and_then(with_ip_address)
    }

    pub fn send_to(&self, buffer: &[u8], address: SocketAddr) -> io::Result<usize> {
        let address = SockAddr::from(address);
        self.blocking(Direction::Write, |fd, mode| {
            SockRef::from(&fd).send_to_with_flags(buffer, &address, mode | libc::MSG_NOSIGNAL)
        })
    }
}

fn with_ip_address((length, sender): (usize, SockAddr)) -> io::Result<(usize, SocketAddr)> {
    let sender = sender.as_socket().ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "invalid argument"))?;
    Ok((length, sender))
}
