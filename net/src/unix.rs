//! Unix domain sockets, with the names, signatures and errors of [`std::os::unix::net`].

use crate::listener::Listener;
use crate::socket::Socket;
use crate::traits::{as_in_std, clone_and_timeouts, conversions, mode_and_error, read_and_write};
use setpark_runtime::internal::Instant;
use setpark_runtime::internal::poller::{self, Direction};
use socket2::{Domain, SockAddr, Type};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::{ffi::OsStrExt, net};
use std::{ffi::OsStr, io, net::Shutdown, os::fd::AsRawFd, path::Path};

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
        if poller::may_block() {
            return net::UnixStream::connect_addr(socket_addr).map(|stream| Self(Socket::new(stream)));
        }
        // Nobody else can see the socket yet, so it may be non-blocking for a while.
        let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
        let address = from_std(socket_addr)?;
        let attempt = |blocks: bool| socket.set_nonblocking(!blocks).and_then(|()| socket.connect(&address));
        poller::retry_at_peer(socket.as_raw_fd(), name(socket_addr), || Ok(Instant::NEVER), attempt)?;
        socket.set_nonblocking(false)?;
        Ok(Self(Socket::new(socket.into())))
    }

    /// Two sockets that are connected to each other.
    pub fn pair() -> io::Result<(Self, Self)> {
        net::UnixStream::pair().map(|(one, other)| (Self(Socket::new(one)), Self(Socket::new(other))))
    }

    clone_and_timeouts!(net::UnixStream);
    mode_and_error!();
    as_in_std! {
        /// The address of the other end.
        fn peer_addr() -> SocketAddr;
        /// The address of this end.
        fn local_addr() -> SocketAddr;
        /// Closes one or both directions, and ends the waits of other threads in them.
        fn shutdown(how: Shutdown) -> ();
    }
}

conversions!(UnixStream, Socket, net::UnixStream);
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
pub struct UnixListener(Listener<net::UnixListener>);

impl UnixListener {
    /// Listens at `path`, which must not exist. The file stays when the listener is dropped.
    pub fn bind<P: AsRef<Path>>(path: P) -> io::Result<Self> {
        net::UnixListener::bind(path).map(|listener| Self(Listener::new(listener)))
    }

    /// As [`bind`](Self::bind), for an address that may be abstract.
    pub fn bind_addr(socket_addr: &SocketAddr) -> io::Result<Self> {
        net::UnixListener::bind_addr(socket_addr).map(|listener| Self(Listener::new(listener)))
    }

    /// Waits for a connection, and returns it with its peer's address.
    pub fn accept(&self) -> io::Result<(UnixStream, SocketAddr)> {
        self.0.accept(net::UnixListener::accept).map(|(stream, peer)| (UnixStream(stream), peer))
    }

    /// The results of [`accept`](Self::accept), without end.
    pub fn incoming(&self) -> Incoming<'_> {
        Incoming { listener: self }
    }

    /// Another handle to the same socket, with a descriptor of its own.
    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone(net::UnixListener::try_clone).map(Self)
    }

    mode_and_error!();
    as_in_std! {
        /// The address that it listens on.
        fn local_addr() -> SocketAddr;
    }
}

conversions!(UnixListener, Listener, net::UnixListener);

impl<'a> IntoIterator for &'a UnixListener {
    type Item = io::Result<UnixStream>;
    type IntoIter = Incoming<'a>;

    fn into_iter(self) -> Incoming<'a> {
        self.incoming()
    }
}

/// The connections to a [`UnixListener`], from [`incoming`](UnixListener::incoming).
#[derive(Debug)]
#[must_use = "an iterator accepts nothing until it is used"]
pub struct Incoming<'a> {
    listener: &'a UnixListener,
}

impl Iterator for Incoming<'_> {
    type Item = io::Result<UnixStream>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.listener.accept().map(|(stream, _)| stream))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (usize::MAX, None)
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
        let (length, sender) = self.0.recv_from(buf, 0)?;
        Ok((length, to_std(&sender)?))
    }

    /// Waits for a datagram, and returns its length. What does not fit in `buf` is lost.
    pub fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.recv(buf, 0)
    }

    /// Sends a datagram to the socket at `path`, waiting while that has no room.
    pub fn send_to<P: AsRef<Path>>(&self, buf: &[u8], path: P) -> io::Result<usize> {
        self.send_to_addr(buf, &SocketAddr::from_pathname(path)?)
    }

    /// As [`send_to`](Self::send_to), for an address that may be abstract.
    pub fn send_to_addr(&self, buf: &[u8], socket_addr: &SocketAddr) -> io::Result<usize> {
        if poller::may_block() {
            return self.0.std().send_to_addr(buf, socket_addr);
        }
        let address = from_std(socket_addr)?;
        let attempt = |blocks| {
            let flags = libc::MSG_NOSIGNAL | if blocks { 0 } else { libc::MSG_DONTWAIT };
            self.0.options().send_to_with_flags(buf, &address, flags)
        };
        poller::retry_at_peer(self.0.number(), name(socket_addr), || self.0.deadline(Direction::Write), attempt)
    }

    /// Sends a datagram to the connected socket, waiting while that has no room.
    pub fn send(&self, buf: &[u8]) -> io::Result<usize> {
        self.0.send_datagram(buf)
    }

    /// Closes one or both directions, and ends the waits of other threads in them.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        // Receivers ask the kernel about a shutdown only if the socket is shared.
        self.0.share().shutdown(how)
    }

    clone_and_timeouts!(net::UnixDatagram);
    mode_and_error!();
    as_in_std! {
        /// As [`connect`](Self::connect), for an address that may be abstract.
        fn connect_addr(socket_addr: &SocketAddr) -> ();
        /// The connected address.
        fn peer_addr() -> SocketAddr;
        /// The address that it is bound to.
        fn local_addr() -> SocketAddr;
    }
}

conversions!(UnixDatagram, Socket, net::UnixDatagram);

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
