//! The program of `like_std`. Each part returns what it saw.

#[allow(unused_imports)]
use super::TcpStreamExt;
use super::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use super::thread;
use super::unix::{self, UnixDatagram, UnixListener, UnixStream};
use crate::{let_others_wait, pattern, support::MS};
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::time::{Duration, Instant};

/// Adds each expression and its value to `$seen`.
macro_rules! note {
    ($seen:ident: $($value:expr),* $(,)?) => {{
        $($seen.push(format!("{} gave {:?}", stringify!($value), $value));)*
    }};
}

/// More than a connection's buffers hold.
const LARGE: usize = 16 << 20;

fn pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0)
}

/// The value, or the error's kind and text.
fn told<T>(result: io::Result<T>) -> Result<T, (io::ErrorKind, String)> {
    result.map_err(|error| (error.kind(), error.to_string()))
}

/// What `wait` returns in another thread, when this one calls `end`.
fn ended_by<T: Send>(wait: impl FnOnce() -> T + Send, end: impl FnOnce()) -> T {
    thread::scope(|scope| {
        let waiter = scope.spawn(wait);
        let_others_wait();
        end();
        waiter.join().unwrap()
    })
}

fn set_backlog(listener: &impl AsRawFd, backlog: i32) {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::listen(listener.as_raw_fd(), backlog) }, 0);
}

pub fn connecting() -> Vec<String> {
    let mut seen = Vec::new();
    // A machine without IPv6 must refuse both in the same way.
    for host in ["127.0.0.1:0", "[::1]:0"] {
        let bound = told(TcpListener::bind(host));
        note!(seen: bound.as_ref().err());
        let Ok(listener) = bound else { continue };
        let (address, mut client) = (listener.local_addr().unwrap(), None);
        let connect = || client = TcpStream::connect_timeout(&address, Duration::MAX).ok();
        let ((server, peer), client) = (ended_by(|| listener.accept(), connect).unwrap(), client.unwrap());
        note!(seen: peer.ip(), peer == client.local_addr().unwrap(), server.peer_addr().unwrap() == peer);
        note!(seen: told(TcpListener::bind(address)), told(TcpStream::connect_timeout(&address, Duration::ZERO)));
        // The client's port is taken, and nothing listens on it.
        note!(seen: told(TcpStream::connect(peer)), told(TcpStream::connect_timeout(&peer, 60_000 * MS)));
        note!(seen: TcpStream::connect(&[peer, address][..]).unwrap().peer_addr().unwrap() == address);
        note!(seen: listener.incoming().next().unwrap().is_ok());
        note!(seen: format!("{server:?}").replace(|c: char| c.is_ascii_digit(), ""));
    }
    note!(seen: told(TcpStream::connect(&[][..] as &[SocketAddr])), told(TcpStream::connect("no port")));
    // A full backlog drops further requests without an answer.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    set_backlog(&listener, 0);
    let (address, mut clients) = (listener.local_addr().unwrap(), Vec::new());
    let error = (0..100).find_map(|_| TcpStream::connect_timeout(&address, 20 * MS).map(|c| clients.push(c)).err());
    note!(seen: told::<()>(Err(error.unwrap())));
    seen
}

#[allow(deprecated)]
pub fn options() -> Vec<String> {
    let (mut seen, (stream, _peer)) = (Vec::new(), pair());
    let (listener, udp) = (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    note!(seen: stream.nodelay(), stream.set_nodelay(true), stream.nodelay(), stream.set_ttl(9), stream.ttl());
    note!(seen: stream.set_quickack(false), stream.quickack(), stream.set_quickack(true), stream.quickack());
    note!(seen: stream.set_ttl(999), stream.take_error(), (&stream).flush());
    note!(seen: listener.set_ttl(8), listener.ttl(), listener.take_error(), listener.set_only_v6(true), listener.only_v6());
    note!(seen: udp.broadcast(), udp.set_broadcast(true), udp.broadcast(), udp.set_ttl(7), udp.ttl(), udp.take_error());
    note!(seen: udp.set_multicast_loop_v4(false), udp.multicast_loop_v4());
    note!(seen: udp.set_multicast_ttl_v4(0), udp.multicast_ttl_v4());
    note!(seen: udp.set_multicast_loop_v6(false), udp.multicast_loop_v6());
    let (group, here, group_v6) = (Ipv4Addr::new(239, 1, 2, 3), Ipv4Addr::LOCALHOST, "ff01::123".parse().unwrap());
    note!(seen: udp.join_multicast_v4(&group, &here), udp.leave_multicast_v4(&group, &here));
    note!(seen: udp.leave_multicast_v4(&group, &here));
    note!(seen: udp.join_multicast_v6(&group_v6, 1), udp.leave_multicast_v6(&group_v6, 1));
    seen
}

pub fn timeouts() -> Vec<String> {
    let (mut seen, (mut near, far)) = (Vec::new(), pair());
    note!(seen: told(near.set_read_timeout(Some(Duration::ZERO))), told(near.set_write_timeout(Some(Duration::ZERO))));
    note!(seen: near.read_timeout(), near.set_read_timeout(Some(Duration::from_nanos(1))), near.read_timeout());
    note!(seen: near.read(&mut [0]), near.peek(&mut [0]), near.set_read_timeout(Some(30 * MS)));
    let start = Instant::now();
    // The kernel may be a tick early.
    note!(seen: near.read(&mut [0]), start.elapsed() >= 20 * MS);
    for endless in [Duration::MAX, Duration::from_secs(1 << 40), Duration::from_nanos(u64::MAX)] {
        note!(seen: near.set_read_timeout(Some(endless)), near.read_timeout());
        note!(seen: ended_by(|| near.read(&mut [0; 4]), || (&far).write_all(b"x").unwrap()));
    }
    let bytes = vec![0; LARGE];
    note!(seen: near.set_write_timeout(Some(MS)), near.write_timeout(), near.write(&bytes).unwrap() < LARGE);
    note!(seen: near.write_all(&bytes));
    seen
}

/// The mode and the timeouts belong to the socket, however it is reached.
pub fn modes() -> Vec<String> {
    let (mut seen, (mut near, far)) = (Vec::new(), pair());
    // SAFETY: the call takes no pointer.
    let flags =
        |fd: &dyn AsRawFd| unsafe { [libc::F_GETFL, libc::F_GETFD].map(|get| libc::fcntl(fd.as_raw_fd(), get)) };
    note!(seen: near.set_nonblocking(true), near.read(&mut [0]), near.write(&vec![0; LARGE]).unwrap() < LARGE);
    let mut clone = near.try_clone().unwrap();
    note!(seen: clone.read(&mut [0]), clone.set_nonblocking(false));
    note!(seen: ended_by(|| near.read(&mut [0; 4]), || (&far).write_all(b"x").unwrap()));
    note!(seen: clone.set_read_timeout(Some(MS)), near.read(&mut [0]), flags(&near), flags(&far));
    let mut returned = TcpStream::from(OwnedFd::from(clone));
    note!(seen: returned.read(&mut [0]), returned.read_timeout());

    let (mut lent, _peer) = pair();
    // SAFETY: the call takes no pointer.
    unsafe { libc::fcntl(lent.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK) };
    note!(seen: lent.read(&mut [0]));
    // SAFETY: the descriptor is open, and has no other owner.
    let mut raw = unsafe { TcpStream::from_raw_fd(lent.into_raw_fd()) };
    note!(seen: raw.read(&mut [0]));

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    note!(seen: listener.set_nonblocking(true), listener.accept(), listener.try_clone().unwrap().accept());
    note!(seen: listener.set_nonblocking(false), flags(&listener));
    // A listener's timeout ends `accept`, and its connections inherit it.
    let as_stream = TcpStream::from(OwnedFd::from(listener.try_clone().unwrap()));
    note!(seen: as_stream.set_read_timeout(Some(MS)), listener.accept());
    let _client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut accepted = listener.incoming().find_map(Result::ok).unwrap();
    note!(seen: accepted.read(&mut [0]), flags(&accepted));
    seen
}

pub fn vectors() -> Vec<String> {
    let (mut seen, (mut near, mut far)) = (Vec::new(), pair());
    note!(seen: near.write(&[]), near.write_vectored(&[]), far.read_vectored(&mut [IoSliceMut::new(&mut [])]));
    let (mut head, mut tail) = ([0; 2], [0; 8]);
    let write = || assert_eq!(near.write_vectored(&[&b"abc"[..], b"", b"de"].map(IoSlice::new)).unwrap(), 5);
    note!(seen: ended_by(|| far.peek(&mut [0; 8]), write));
    note!(seen: far.read_vectored(&mut [IoSliceMut::new(&mut head), IoSliceMut::new(&mut tail)]), head, tail);
    // The kernel takes 1,024 buffers.
    let mut bytes = [0; 2000];
    note!(seen: near.write_vectored(&[IoSlice::new(b"xy"); 2000]));
    note!(seen: far.read_vectored(&mut bytes.chunks_mut(1).map(IoSliceMut::new).collect::<Vec<_>>()));
    seen
}

pub fn whole_writes() -> Vec<String> {
    let (mut seen, (mut near, mut far), bytes) = (Vec::new(), pair(), pattern(LARGE));
    let buffers: Vec<_> = bytes.chunks(1_000_003).map(IoSlice::new).collect();
    let mut received = vec![0; LARGE];
    note!(seen: ended_by(|| near.write(&bytes), || far.read_exact(&mut received).unwrap()), received == bytes);
    received.fill(0);
    note!(seen: ended_by(|| near.write_vectored(&buffers), || far.read_exact(&mut received).unwrap()), received == bytes);
    seen
}

pub fn resets() -> Vec<String> {
    let (mut seen, (mut near, far), bytes) = (Vec::new(), pair(), vec![0; LARGE]);
    let close_unread = move || assert_eq!(far.peek(&mut [0]).unwrap(), 1);
    note!(seen: ended_by(|| near.write(&bytes), close_unread).map(|count| count < LARGE));
    note!(seen: near.write(b"x"), near.write(b"x"), near.read(&mut [0]));
    let (mut near, far) = pair();
    near.write_all(b"x").unwrap();
    note!(seen: ended_by(|| near.read(&mut [0]), move || assert_eq!(far.peek(&mut [0]).unwrap(), 1)));
    seen
}

pub fn shutdowns() -> Vec<String> {
    let (mut seen, (near, far)) = (Vec::new(), pair());
    note!(seen: ended_by(|| (&near).read(&mut [0]), || near.shutdown(Shutdown::Read).unwrap()));
    note!(seen: ended_by(|| (&far).write_all(&vec![0; LARGE]), || far.shutdown(Shutdown::Write).unwrap()));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    // SAFETY: the call takes no pointer.
    note!(seen: ended_by(|| listener.accept(), || _ = unsafe { libc::shutdown(listener.as_raw_fd(), libc::SHUT_RD) }));
    seen
}

pub fn udp() -> Vec<String> {
    let mut seen = Vec::new();
    for host in ["127.0.0.1:0", "[::1]:0"] {
        let (Ok(near), Ok(far)) = (UdpSocket::bind(host), UdpSocket::bind(host)) else { continue };
        let (from, to, mut buffer) = (near.local_addr().unwrap(), far.local_addr().unwrap(), [0; 4]);
        note!(seen: near.send(b"x"), near.peer_addr(), told(near.send_to(b"x", &[][..] as &[SocketAddr])));
        note!(seen: near.send_to(&[0; 70_000], to));
        let peeked = ended_by(|| far.peek_from(&mut buffer), || assert_eq!(near.send_to(b"too long", to).unwrap(), 8));
        note!(seen: peeked.unwrap() == (4, from), far.recv_from(&mut buffer).unwrap() == (4, from), buffer);
        note!(seen: near.connect(to), near.send(b""), far.peek(&mut buffer), far.recv(&mut buffer));
        note!(seen: far.set_read_timeout(Some(MS)), far.recv(&mut buffer), far.try_clone().unwrap().recv_from(&mut buffer));
        // Connected to itself, it refuses everyone else.
        far.connect(to).unwrap();
        note!(seen: ended_by(|| near.recv(&mut buffer), || assert_eq!(near.send(b"x").unwrap(), 1)));
    }
    seen
}

/// An abstract address that no other test has.
fn abstract_address(folder: &tempfile::TempDir) -> unix::SocketAddr {
    unix::SocketAddr::from_abstract_name(folder.path().as_os_str().as_encoded_bytes()).unwrap()
}

pub fn unix_streams() -> Vec<String> {
    let (mut seen, folder) = (Vec::new(), tempfile::tempdir().unwrap());
    let path = folder.path().join("socket");
    for bad in ["".into(), path.clone(), folder.path().into(), folder.path().join("a\0b"), path.join("x".repeat(200))] {
        note!(seen: told(UnixStream::connect(&bad)));
    }
    let listener = UnixListener::bind(&path).unwrap();
    note!(seen: told(UnixListener::bind(&path)), listener.take_error(), listener.incoming().size_hint());
    set_backlog(&listener, 0);
    let mut first = UnixStream::connect(&path).unwrap();
    let accept = || (&listener).into_iter().next().unwrap().unwrap().write_all(b"hello").unwrap();
    let second = ended_by(|| UnixStream::connect(&path), accept).unwrap();
    note!(seen: io::read_to_string(&mut first), first.write(b"x"), listener.accept().unwrap().1);
    note!(seen: second.local_addr(), second.peer_addr().unwrap().as_pathname() == Some(&path));

    let address = abstract_address(&folder);
    let listener = UnixListener::bind_addr(&address).unwrap();
    let (mut near, mut far) = (UnixStream::connect_addr(&address).unwrap(), listener.accept().unwrap().0);
    note!(seen: near.set_read_timeout(Some(MS)), near.read(&mut [0]), near.read(&mut []));
    let (bytes, mut received) = (pattern(1 << 20), vec![0; 1 << 20]);
    note!(seen: ended_by(|| near.write(&bytes), || far.read_exact(&mut received).unwrap()), received == bytes);
    seen
}

pub fn unix_datagrams() -> Vec<String> {
    let (mut seen, folder, mut buffer) = (Vec::new(), tempfile::tempdir().unwrap(), [0; 4]);
    let (path, address) = (folder.path().join("socket"), abstract_address(&folder));
    let (named, hidden) = (UnixDatagram::bind(&path).unwrap(), UnixDatagram::bind_addr(&address).unwrap());
    let unbound = UnixDatagram::unbound().unwrap();
    note!(seen: unbound.send(b"x"), unbound.send_to(b"lost", &path), named.recv(&mut []));
    note!(seen: unbound.send_to(b"too long", &path), named.recv_from(&mut buffer));
    note!(seen: named.send_to_addr(b"a", &address), hidden.recv_from(&mut buffer).unwrap().1.as_pathname() == Some(&path));
    let sender = ended_by(|| named.recv_from(&mut buffer), || _ = hidden.send_to(b"b", &path)).unwrap().1;
    note!(seen: sender.as_abstract_name() == address.as_abstract_name(), buffer);
    // Fills the receiver's queue from other sockets, so that nothing the sender owns is freed when it drains.
    let fill = || {
        let send = |socket: UnixDatagram| socket.set_nonblocking(true).and_then(|()| socket.send_to(b"c", &path));
        (0..).find_map(|_| send(UnixDatagram::unbound().unwrap()).err())
    };
    note!(seen: fill(), ended_by(|| unbound.send_to(b"d", &path), || _ = named.recv(&mut buffer)));
    note!(seen: unbound.connect(&path), ended_by(|| unbound.send(b"e"), || _ = named.recv(&mut buffer)));
    note!(seen: unbound.set_write_timeout(Some(MS)), unbound.send(b"f"), unbound.send_to(b"g", &path));
    seen
}

/// The kernel ends these waits with no event, or with one that a non-blocking call cannot see.
pub fn unix_shutdowns() -> Vec<String> {
    let (mut seen, bytes) = (Vec::new(), vec![0; LARGE]);
    let (near, _far) = UnixDatagram::pair().unwrap();
    note!(seen: ended_by(|| near.recv(&mut [0]), || near.shutdown(Shutdown::Read).unwrap()), near.recv_from(&mut [0]));
    note!(seen: near.set_nonblocking(true), near.recv(&mut [0]));
    let (near, _far) = UnixStream::pair().unwrap();
    note!(seen: ended_by(|| (&near).write_all(&bytes), || near.shutdown(Shutdown::Write).unwrap()));
    let (near, far) = UnixStream::pair().unwrap();
    note!(seen: ended_by(|| (&near).write_all(&bytes), || far.shutdown(Shutdown::Read).unwrap()));
    seen
}

pub fn wrong_descriptors() -> Vec<String> {
    let (mut seen, (stream, _peer)) = (Vec::new(), pair());
    let pipe = || OwnedFd::from(io::pipe().unwrap().0);
    note!(seen: TcpListener::from(OwnedFd::from(stream)).accept(), TcpListener::from(pipe()).accept());
    note!(seen: TcpStream::from(pipe()).read(&mut [0]), UdpSocket::from(pipe()).recv_from(&mut [0]));
    seen
}
