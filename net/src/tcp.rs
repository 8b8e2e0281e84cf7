//! TCP.

use crate::engine::{self, Socket};
use crate::traits::{as_in_std, common_methods, conversions, incoming, read_and_write, timeouts};
use setpark_runtime::internal::cancel;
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
pub struct TcpStream(pub(crate) Socket<net::TcpStream>);

impl TcpStream {
    /// Connects to the first of the addresses that answers, or else returns the last error.
    ///
    /// A host name is looked up by libc. A spare worker runs the other threads meanwhile.
    pub fn connect<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        if engine::may_block() {
            return net::TcpStream::connect(addr).map(|stream| Self(Socket::new(stream)));
        }
        let mut last = io::Error::new(io::ErrorKind::InvalidInput, "could not resolve to any addresses");
        for address in addr.to_socket_addrs()? {
            match Self::connect_timeout(&address, Duration::MAX) {
                Ok(stream) => return Ok(stream),
                Err(error) if cancel::is_cancellation(&error) => return Err(error),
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
        Socket::connect_timeout(addr, timeout).map(Self)
    }

    /// Reads without taking the bytes out of the socket.
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.peek(buf)
    }

    common_methods!(net::TcpStream);
    timeouts!(net::TcpStream);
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

conversions!(TcpStream, net::TcpStream);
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
pub struct TcpListener(Socket<net::TcpListener>);

impl TcpListener {
    /// Listens on the first of the addresses that is free. Port 0 picks a port.
    ///
    /// Except on Windows, the backlog is the system's largest (Linux's `net.core.somaxconn`), where std's is 128.
    pub fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        let listener = Socket::new(net::TcpListener::bind(addr)?);
        listener.options().listen(i32::MAX)?;
        Ok(Self(listener))
    }

    /// Waits for a connection, and returns it with its peer's address.
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.0.accept(net::TcpListener::accept).map(|(stream, peer)| (TcpStream(stream), peer))
    }

    common_methods!(net::TcpListener);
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

conversions!(TcpListener, net::TcpListener);
incoming!(TcpListener, TcpStream);

impl FusedIterator for Incoming<'_> {}
