//! Unix domain sockets, with the names, signatures and errors of [`std::os::unix::net`].

use crate::engine::Socket;
use crate::traits::{as_in_std, common_methods, conversions, incoming, read_and_write, timeouts};
use std::{io, net::Shutdown, os::unix::net, path::Path};

#[doc(no_inline)]
pub use std::os::unix::net::SocketAddr;

/// A Unix stream socket, as [`std::os::unix::net::UnixStream`]. A call that waits parks only the green thread.
///
/// ```
/// use setpark::net::UnixStream;
/// use std::io::{self, Write};
///
/// let (mut near, far) = UnixStream::pair()?;
/// let reader = setpark::thread::spawn(|| io::read_to_string(far));
/// near.write_all(b"hello")?;
/// drop(near);
/// assert_eq!(reader.join().unwrap()?, "hello");
/// # Ok::<(), io::Error>(())
/// ```
pub struct UnixStream(Socket<net::UnixStream>);

impl UnixStream {
    /// Connects to the listener at `path`, waiting while its backlog is full.
    pub fn connect<P: AsRef<Path>>(path: P) -> io::Result<Self> {
        Self::connect_addr(&SocketAddr::from_pathname(path)?)
    }

    /// As [`connect`](Self::connect), for an address that may be abstract.
    pub fn connect_addr(socket_addr: &SocketAddr) -> io::Result<Self> {
        Socket::connect_addr(socket_addr).map(Self)
    }

    /// Two sockets that are connected to each other.
    pub fn pair() -> io::Result<(Self, Self)> {
        net::UnixStream::pair().map(|(one, other)| (Self(Socket::new(one)), Self(Socket::new(other))))
    }

    common_methods!(net::UnixStream);
    timeouts!(net::UnixStream);
    as_in_std! {
        /// The address of the other end.
        fn peer_addr() -> SocketAddr;
        /// The address of this end.
        fn local_addr() -> SocketAddr;
        /// Closes one or both directions, and ends the waits of other threads in them.
        fn shutdown(how: Shutdown) -> ();
    }
}

conversions!(UnixStream, net::UnixStream);
read_and_write!(UnixStream, &UnixStream);

/// A socket that accepts Unix connections, as [`std::os::unix::net::UnixListener`]. Several threads may accept at once.
///
/// ```
/// use setpark::net::{UnixListener, UnixStream};
///
/// let path = std::env::temp_dir().join(format!("setpark-example-{}", std::process::id()));
/// let listener = UnixListener::bind(&path)?;
/// let server = setpark::thread::spawn(move || listener.accept());
/// let _client = UnixStream::connect(&path)?;
/// assert!(server.join().unwrap()?.1.is_unnamed());
/// std::fs::remove_file(path)?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct UnixListener(Socket<net::UnixListener>);

impl UnixListener {
    /// Listens at `path`, which must not exist. The file stays when the listener is dropped.
    pub fn bind<P: AsRef<Path>>(path: P) -> io::Result<Self> {
        net::UnixListener::bind(path).map(|listener| Self(Socket::new(listener)))
    }

    /// As [`bind`](Self::bind), for an address that may be abstract.
    pub fn bind_addr(socket_addr: &SocketAddr) -> io::Result<Self> {
        net::UnixListener::bind_addr(socket_addr).map(|listener| Self(Socket::new(listener)))
    }

    /// Waits for a connection, and returns it with its peer's address.
    pub fn accept(&self) -> io::Result<(UnixStream, SocketAddr)> {
        self.0.accept(net::UnixListener::accept).map(|(stream, peer)| (UnixStream(stream), peer))
    }

    common_methods!(net::UnixListener);
    as_in_std! {
        /// The address that it listens on.
        fn local_addr() -> SocketAddr;
    }
}

conversions!(UnixListener, net::UnixListener);
incoming! {
    UnixListener, UnixStream,
    fn size_hint(&self) -> (usize, Option<usize>) {
        (usize::MAX, None)
    }
}

impl<'a> IntoIterator for &'a UnixListener {
    type Item = io::Result<UnixStream>;
    type IntoIter = Incoming<'a>;

    fn into_iter(self) -> Incoming<'a> {
        self.incoming()
    }
}

/// A Unix datagram socket, as [`std::os::unix::net::UnixDatagram`]. A call that waits parks only the green thread.
///
/// ```
/// let (near, far) = setpark::net::UnixDatagram::pair()?;
/// let receiver = setpark::thread::spawn(move || far.recv(&mut [0; 16]));
/// near.send(b"ping")?;
/// assert_eq!(receiver.join().unwrap()?, 4);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct UnixDatagram(Socket<net::UnixDatagram>);

impl UnixDatagram {
    /// Binds to `path`, which must not exist. The file stays when the socket is dropped.
    pub fn bind<P: AsRef<Path>>(path: P) -> io::Result<Self> {
        net::UnixDatagram::bind(path).map(|socket| Self(Socket::new(socket)))
    }

    /// As [`bind`](Self::bind), for an address that may be abstract.
    pub fn bind_addr(socket_addr: &SocketAddr) -> io::Result<Self> {
        net::UnixDatagram::bind_addr(socket_addr).map(|socket| Self(Socket::new(socket)))
    }

    /// A socket with no address.
    pub fn unbound() -> io::Result<Self> {
        net::UnixDatagram::unbound().map(|socket| Self(Socket::new(socket)))
    }

    /// Two sockets that are connected to each other.
    pub fn pair() -> io::Result<(Self, Self)> {
        net::UnixDatagram::pair().map(|(one, other)| (Self(Socket::new(one)), Self(Socket::new(other))))
    }

    /// Sets where [`send`](Self::send) goes, and refuses datagrams from anywhere else.
    pub fn connect<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        self.0.std().connect(path)
    }

    /// Waits for a datagram, and returns its length and sender. What does not fit in `buf` is lost.
    pub fn recv_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.recv_from(buf)
    }

    /// Waits for a datagram, and returns its length. What does not fit in `buf` is lost.
    pub fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.recv(buf)
    }

    /// Sends a datagram to the socket at `path`, waiting while that has no room.
    pub fn send_to<P: AsRef<Path>>(&self, buf: &[u8], path: P) -> io::Result<usize> {
        self.send_to_addr(buf, &SocketAddr::from_pathname(path)?)
    }

    /// As [`send_to`](Self::send_to), for an address that may be abstract.
    pub fn send_to_addr(&self, buf: &[u8], socket_addr: &SocketAddr) -> io::Result<usize> {
        self.0.send_to_addr(buf, socket_addr)
    }

    /// Sends a datagram to the connected socket, waiting while that has no room.
    pub fn send(&self, buf: &[u8]) -> io::Result<usize> {
        self.0.send(buf)
    }

    /// Closes one or both directions, and ends the waits of other threads in them.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        // Receivers ask the kernel about a shutdown only if the socket is shared.
        self.0.share().shutdown(how)
    }

    common_methods!(net::UnixDatagram);
    timeouts!(net::UnixDatagram);
    as_in_std! {
        /// As [`connect`](Self::connect), for an address that may be abstract.
        fn connect_addr(socket_addr: &SocketAddr) -> ();
        /// The connected address.
        fn peer_addr() -> SocketAddr;
        /// The address that it is bound to.
        fn local_addr() -> SocketAddr;
    }
}

conversions!(UnixDatagram, net::UnixDatagram);
