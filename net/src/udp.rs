//! UDP.

use crate::engine::Socket;
use crate::traits::{as_in_std, common_methods, conversions, timeouts};
use std::io;
use std::net::{self, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

/// A UDP socket, as [`std::net::UdpSocket`]. A call that waits parks only the green thread.
///
/// ```
/// use setpark::net::UdpSocket;
///
/// let (sender, receiver) = (UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?);
/// let address = receiver.local_addr()?;
/// let waiter = setpark::thread::spawn(move || receiver.recv_from(&mut [0; 16]));
/// sender.send_to(b"ping", address)?;
/// assert_eq!(waiter.join().unwrap()?, (4, sender.local_addr()?));
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct UdpSocket(Socket<net::UdpSocket>);

impl UdpSocket {
    /// Binds to the first of the addresses that is free. Port 0 picks a port.
    pub fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        net::UdpSocket::bind(addr).map(|socket| Self(Socket::new(socket)))
    }

    /// Sets where [`send`](Self::send) goes, and drops datagrams from anywhere else.
    pub fn connect<A: ToSocketAddrs>(&self, addr: A) -> io::Result<()> {
        self.0.std().connect(addr)
    }

    /// Waits for a datagram, and returns its length and sender. What does not fit in `buf` is lost.
    pub fn recv_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.recv_from(buf)
    }

    /// As [`recv_from`](Self::recv_from), but the datagram stays in the socket.
    pub fn peek_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.peek_from(buf)
    }

    /// Waits for a datagram, and returns its length. What does not fit in `buf` is lost.
    pub fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.recv(buf)
    }

    /// As [`recv`](Self::recv), but the datagram stays in the socket.
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.peek(buf)
    }

    /// Sends a datagram to the first of the addresses.
    pub fn send_to<A: ToSocketAddrs>(&self, buf: &[u8], addr: A) -> io::Result<usize> {
        let Some(address) = addr.to_socket_addrs()?.next() else {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "no addresses to send data to"));
        };
        self.0.send_to(buf, address)
    }

    /// Sends a datagram to the connected address.
    pub fn send(&self, buf: &[u8]) -> io::Result<usize> {
        self.0.send(buf)
    }

    common_methods!(net::UdpSocket);
    timeouts!(net::UdpSocket);
    as_in_std! {
        /// The connected address.
        fn peer_addr() -> SocketAddr;
        /// The address that it is bound to.
        fn local_addr() -> SocketAddr;
        /// Sets `SO_BROADCAST`, which allows sending to a broadcast address.
        fn set_broadcast(broadcast: bool) -> ();
        /// Whether `SO_BROADCAST` is set.
        fn broadcast() -> bool;
        /// Sets `IP_MULTICAST_LOOP`, which delivers its multicasts to this host too.
        fn set_multicast_loop_v4(multicast_loop_v4: bool) -> ();
        /// Whether `IP_MULTICAST_LOOP` is set.
        fn multicast_loop_v4() -> bool;
        /// Sets `IP_MULTICAST_TTL`, the most hops that a multicast makes.
        fn set_multicast_ttl_v4(multicast_ttl_v4: u32) -> ();
        /// The value of `IP_MULTICAST_TTL`.
        fn multicast_ttl_v4() -> u32;
        /// Sets `IPV6_MULTICAST_LOOP`, which delivers its multicasts to this host too.
        fn set_multicast_loop_v6(multicast_loop_v6: bool) -> ();
        /// Whether `IPV6_MULTICAST_LOOP` is set.
        fn multicast_loop_v6() -> bool;
        /// Sets `IP_TTL`, the most hops that a packet makes.
        fn set_ttl(ttl: u32) -> ();
        /// The value of `IP_TTL`.
        fn ttl() -> u32;
        /// Joins a group, on the interface with that address. The unspecified address lets the kernel choose.
        fn join_multicast_v4(multiaddr: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        /// Joins a group, on the interface with that index. Zero lets the kernel choose.
        fn join_multicast_v6(multiaddr: &Ipv6Addr, interface: u32) -> ();
        /// Undoes [`join_multicast_v4`](Self::join_multicast_v4).
        fn leave_multicast_v4(multiaddr: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        /// Undoes [`join_multicast_v6`](Self::join_multicast_v6).
        fn leave_multicast_v6(multiaddr: &Ipv6Addr, interface: u32) -> ();
    }
}

conversions!(UdpSocket, net::UdpSocket);
