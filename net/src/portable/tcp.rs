//! TCP.

use super::forward::{forward, incoming, socket, stream, timeouts};
use super::{os, socket::retry};
use setpark_runtime::internal::{Instant, cancel};
use socket2::{Domain, Type};
use std::net::{self, Shutdown, SocketAddr, ToSocketAddrs};
use std::{io, time::Duration};

socket! {
    /// A TCP connection, as [`std::net::TcpStream`].
    TcpStream(net::TcpStream)
}
stream!(TcpStream, &TcpStream);

impl TcpStream {
    /// Connects to the first of the addresses that answers, or else returns the last error.
    pub fn connect<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        if !cancel::is_active() {
            return net::TcpStream::connect(addr).map(Self::from);
        }
        let mut last = Err(io::Error::new(io::ErrorKind::InvalidInput, "could not resolve to any addresses"));
        for address in addr.to_socket_addrs()? {
            last = Self::connect_timeout(&address, Duration::MAX);
            if last.as_ref().err().is_none_or(cancel::is_cancellation) {
                break;
            }
        }
        last
    }

    /// Connects to one address, or fails with [`TimedOut`](io::ErrorKind::TimedOut) after `timeout`.
    pub fn connect_timeout(addr: &SocketAddr, timeout: Duration) -> io::Result<Self> {
        if !cancel::is_active() || timeout.is_zero() {
            return net::TcpStream::connect_timeout(addr, timeout).map(Self::from);
        }
        // Nobody else can see the socket yet, so it may be non-blocking for a while.
        let socket = socket2::Socket::new(Domain::for_address(*addr), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        let finish = || match os::poll(&socket, os::WRITABLE, 0)? {
            true => socket.take_error()?.map_or(Ok(()), Err),
            false => Err(io::ErrorKind::WouldBlock.into()),
        };
        let connected = match socket.connect(&(*addr).into()) {
            Err(error) if error.raw_os_error() == Some(os::CONNECTING) => {
                retry(&socket, os::WRITABLE, Instant::after(timeout), finish)
            }
            started => started,
        };
        match connected {
            Err(error) if error.kind() == os::TIMED_OUT => {
                Err(io::Error::new(io::ErrorKind::TimedOut, "connection timed out"))
            }
            connected => connected.and(socket.set_nonblocking(false)).map(|()| net::TcpStream::from(socket).into()),
        }
    }

    timeouts!();
    forward! {
        fn peek(buf: &mut [u8]) -> usize, once READABLE;
        fn peer_addr() -> SocketAddr;
        fn local_addr() -> SocketAddr;
        fn shutdown(how: Shutdown) -> ();
        fn set_nodelay(nodelay: bool) -> ();
        fn nodelay() -> bool;
        fn set_ttl(ttl: u32) -> ();
        fn ttl() -> u32;
    }
}

socket! {
    /// A socket that accepts TCP connections, as [`std::net::TcpListener`].
    TcpListener(net::TcpListener)
}
incoming!(TcpListener, TcpStream);

impl TcpListener {
    /// Listens on the first of the addresses that is free. Port 0 picks a port.
    pub fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        net::TcpListener::bind(addr).map(Self::from)
    }

    /// Waits for a connection, and returns it with its peer's address.
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, peer) = self.0.once(os::READABLE, net::TcpListener::accept)?;
        Ok((TcpStream(self.0.with_accepted(stream)), peer))
    }

    forward! {
        fn local_addr() -> SocketAddr;
        fn set_ttl(ttl: u32) -> ();
        fn ttl() -> u32;
        #[deprecated = "as in std: the option can only be set before the socket is bound"]
        #[allow(deprecated)]
        fn set_only_v6(only_v6: bool) -> ();
        #[deprecated = "as in std: the option can only be set before the socket is bound"]
        #[allow(deprecated)]
        fn only_v6() -> bool;
    }
}
