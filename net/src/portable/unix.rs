//! Unix sockets, with the names and signatures of [`std::os::unix::net`].

use super::forward::{forward, incoming, socket, stream, timeouts};
use super::os;
use std::os::unix::net;
use std::{io, net::Shutdown, path::Path};

#[doc(no_inline)]
pub use std::os::unix::net::SocketAddr;

/// Functions that make a socket as std does.
macro_rules! constructors {
    ($std:ty: $(fn $name:ident$(<$path:ident>)?($($argument:ident: $type:ty)?);)*) => {$(
        #[doc = concat!("As std's `", stringify!($name), "`.")]
        pub fn $name$(<$path: AsRef<Path>>)?($($argument: $type)?) -> io::Result<Self> {
            <$std>::$name($($argument)?).map(Self::from)
        }
    )*};
}

socket! {
    /// A connected stream, as [`std::os::unix::net::UnixStream`].
    UnixStream(net::UnixStream)
}
stream!(UnixStream, &UnixStream);

impl UnixStream {
    constructors! {
        net::UnixStream:
        fn connect<P>(path: P);
        fn connect_addr(socket_addr: &SocketAddr);
    }

    /// Two unnamed sockets that are connected to each other.
    pub fn pair() -> io::Result<(Self, Self)> {
        net::UnixStream::pair().map(|(one, other)| (one.into(), other.into()))
    }

    timeouts!();
    forward! {
        fn peer_addr() -> SocketAddr;
        fn local_addr() -> SocketAddr;
        fn shutdown(how: Shutdown) -> ();
    }
}

socket! {
    /// A socket that accepts streams, as [`std::os::unix::net::UnixListener`].
    UnixListener(net::UnixListener)
}
incoming!(UnixListener, UnixStream);

impl UnixListener {
    constructors! {
        net::UnixListener:
        fn bind<P>(path: P);
        fn bind_addr(socket_addr: &SocketAddr);
    }

    /// Waits for a connection, and returns it with its peer's address.
    pub fn accept(&self) -> io::Result<(UnixStream, SocketAddr)> {
        self.0.once(os::READABLE, net::UnixListener::accept).map(|(stream, peer)| (stream.into(), peer))
    }

    forward! {
        fn local_addr() -> SocketAddr;
    }
}

impl<'a> IntoIterator for &'a UnixListener {
    type Item = io::Result<UnixStream>;
    type IntoIter = Incoming<'a>;

    fn into_iter(self) -> Incoming<'a> {
        self.incoming()
    }
}

socket! {
    /// A datagram socket, as [`std::os::unix::net::UnixDatagram`].
    UnixDatagram(net::UnixDatagram)
}

impl UnixDatagram {
    constructors! {
        net::UnixDatagram:
        fn bind<P>(path: P);
        fn bind_addr(socket_addr: &SocketAddr);
        fn unbound();
    }

    /// Two unnamed sockets that are connected to each other.
    pub fn pair() -> io::Result<(Self, Self)> {
        net::UnixDatagram::pair().map(|(one, other)| (one.into(), other.into()))
    }

    /// Sets where [`send`](Self::send) goes, and refuses datagrams from anywhere else.
    pub fn connect<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        self.0.std.connect(path)
    }

    /// Sends a datagram to the socket at `path`.
    pub fn send_to<P: AsRef<Path>>(&self, buf: &[u8], path: P) -> io::Result<usize> {
        self.0.once(os::WRITABLE, |socket| socket.send_to(buf, &path))
    }

    timeouts!();
    forward! {
        fn recv_from(buf: &mut [u8]) -> (usize, SocketAddr), once READABLE;
        fn recv(buf: &mut [u8]) -> usize, once READABLE;
        fn send(buf: &[u8]) -> usize, once WRITABLE;
        fn send_to_addr(buf: &[u8], socket_addr: &SocketAddr) -> usize, once WRITABLE;
        fn connect_addr(socket_addr: &SocketAddr) -> ();
        fn peer_addr() -> SocketAddr;
        fn local_addr() -> SocketAddr;
        fn shutdown(how: Shutdown) -> ();
    }
}
