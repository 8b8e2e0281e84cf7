//! TCP.

use crate::traits::{as_in_std, clone_and_timeouts, conversions, mode_and_error, read_and_write};
use crate::{listener::Listener, pollable, socket::Socket};
use setpark_runtime::internal::Instant;
use setpark_runtime::internal::poller::{self, Direction};
use socket2::{Domain, Type};
use std::net::{self, Shutdown, SocketAddr, ToSocketAddrs};
use std::{io, iter::FusedIterator, time::Duration};

/// A TCP connection, as [`std::net::TcpStream`]. A call that waits parks only the green thread.
///
/// One thread may read while another writes, through a shared reference or a clone.
///
/// ```
/// use setpark::net::{TcpListener, TcpStream};
/// use std::io::{Read, Write};
///
/// setpark::run(|| {
///     let listener = TcpListener::bind("127.0.0.1:0")?;
///     let mut client = TcpStream::connect(listener.local_addr()?)?;
///     listener.accept()?.0.write_all(b"hello")?;
///     let mut greeting = String::new();
///     client.read_to_string(&mut greeting)?;
///     assert_eq!(greeting, "hello");
///     std::io::Result::Ok(())
/// })?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct TcpStream(Socket<net::TcpStream>);

impl TcpStream {
    /// Connects to the first of the addresses that answers, or else returns the last error.
    ///
    /// A host name is looked up by libc. A spare worker runs the other threads meanwhile.
    pub fn connect<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        if poller::may_block() {
            return net::TcpStream::connect(addr).map(|stream| Self(Socket::new(stream)));
        }
        let mut last = io::Error::new(io::ErrorKind::InvalidInput, "could not resolve to any addresses");
        for address in addr.to_socket_addrs()? {
            match Self::connect_timeout(&address, Duration::MAX) {
                Ok(stream) => return Ok(stream),
                Err(error) => last = error,
            }
        }
        Err(last)
    }

    /// Connects to one address.
    ///
    /// # Errors
    /// [`TimedOut`](io::ErrorKind::TimedOut) after `timeout`, and [`InvalidInput`](io::ErrorKind::InvalidInput) if that
    /// is zero.
    pub fn connect_timeout(addr: &SocketAddr, timeout: Duration) -> io::Result<Self> {
        // Nobody else can see the socket yet, so it may be non-blocking for a while.
        let socket = socket2::Socket::new(Domain::for_address(*addr), Type::STREAM.nonblocking(), None)?;
        let started = socket.connect(&(*addr).into());
        let stream = Self(Socket::new(socket.into()));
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
        let attempt = || match poller::poll_now(self.0.number(), libc::POLLOUT)? {
            0 => Err(poller::would_block()),
            libc::POLLOUT => Ok(()),
            _ => self.take_error()?.map_or(Ok(()), Err),
        };
        match poller::retry(self.0.number(), Direction::Write, || Ok(Instant::after(timeout)), attempt) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(io::Error::new(io::ErrorKind::TimedOut, "connection timed out"))
            }
            result => result,
        }
    }

    /// Reads without taking the bytes out of the socket.
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.recv(buf, libc::MSG_PEEK)
    }

    /// Sets `TCP_QUICKACK`. It stands in for std's `TcpStreamExt`, which other crates cannot implement.
    pub fn set_quickack(&self, quickack: bool) -> io::Result<()> {
        self.0.options().set_tcp_quickack(quickack)
    }

    /// Whether `TCP_QUICKACK` is set.
    pub fn quickack(&self) -> io::Result<bool> {
        self.0.options().tcp_quickack()
    }

    clone_and_timeouts!(net::TcpStream);
    mode_and_error!();
    as_in_std! {
        /// The address of the other end.
        fn peer_addr() -> SocketAddr;
        /// The address of this end.
        fn local_addr() -> SocketAddr;
        /// Closes one or both directions, and ends the waits of other threads in them.
        fn shutdown(how: Shutdown) -> ();
        /// Sets `TCP_NODELAY`, which sends small writes at once.
        fn set_nodelay(nodelay: bool) -> ();
        /// Whether `TCP_NODELAY` is set.
        fn nodelay() -> bool;
        /// Sets `IP_TTL`, the most hops that a packet makes.
        fn set_ttl(ttl: u32) -> ();
        /// The value of `IP_TTL`.
        fn ttl() -> u32;
    }
}

conversions!(TcpStream, Socket, net::TcpStream);
read_and_write!(TcpStream, &TcpStream);

/// A socket that accepts TCP connections, as [`std::net::TcpListener`]. Several threads may accept at once.
///
/// ```
/// use setpark::net::{TcpListener, TcpStream};
///
/// let listener = TcpListener::bind("127.0.0.1:0")?;
/// let address = listener.local_addr()?;
/// let server = setpark::thread::spawn(move || listener.accept());
/// let client = TcpStream::connect(address)?;
/// assert_eq!(server.join().unwrap()?.1, client.local_addr()?);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct TcpListener(Listener<net::TcpListener>);

impl TcpListener {
    /// Listens on the first of the addresses that is free. Port 0 picks a port.
    ///
    /// The backlog is the system's largest, `net.core.somaxconn`, where std's is 128.
    pub fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        let listener = Listener::new(net::TcpListener::bind(addr)?);
        listener.options().listen(i32::MAX)?;
        Ok(Self(listener))
    }

    /// Waits for a connection, and returns it with its peer's address.
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.0.accept(net::TcpListener::accept).map(|(stream, peer)| (TcpStream(stream), peer))
    }

    /// The results of [`accept`](Self::accept), without end.
    pub fn incoming(&self) -> Incoming<'_> {
        Incoming { listener: self }
    }

    /// Another handle to the same socket, with a descriptor of its own.
    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone(net::TcpListener::try_clone).map(Self)
    }

    mode_and_error!();
    as_in_std! {
        /// The address that it listens on.
        fn local_addr() -> SocketAddr;
        /// Sets `IP_TTL`, the most hops that a packet makes.
        fn set_ttl(ttl: u32) -> ();
        /// The value of `IP_TTL`.
        fn ttl() -> u32;
        /// Sets `IPV6_V6ONLY`, which the kernel refuses once a socket is bound.
        #[deprecated = "as in std: the option can only be set before the socket is bound"]
        #[allow(deprecated)]
        fn set_only_v6(only_v6: bool) -> ();
        /// Whether `IPV6_V6ONLY` is set.
        #[deprecated = "as in std: the option can only be set before the socket is bound"]
        #[allow(deprecated)]
        fn only_v6() -> bool;
    }
}

conversions!(TcpListener, Listener, net::TcpListener);

/// The connections to a [`TcpListener`], from [`incoming`](TcpListener::incoming).
#[derive(Debug)]
#[must_use = "an iterator accepts nothing until it is used"]
pub struct Incoming<'a> {
    listener: &'a TcpListener,
}

impl Iterator for Incoming<'_> {
    type Item = io::Result<TcpStream>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.listener.accept().map(|(stream, _)| stream))
    }
}

impl FusedIterator for Incoming<'_> {}
