//! UDP.

use super::forward::{forward, socket, timeouts};
use super::os;
use std::io;
use std::net::{self, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

socket! {
    /// A UDP socket, as [`std::net::UdpSocket`].
    UdpSocket(net::UdpSocket)
}

impl UdpSocket {
    /// Binds to the first of the addresses that is free. Port 0 picks a port.
    pub fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        net::UdpSocket::bind(addr).map(Self::from)
    }

    /// Sets where [`send`](Self::send) goes, and drops datagrams from anywhere else.
    pub fn connect<A: ToSocketAddrs>(&self, addr: A) -> io::Result<()> {
        self.0.std.connect(addr)
    }

    /// Sends a datagram to the first of the addresses.
    pub fn send_to<A: ToSocketAddrs>(&self, buf: &[u8], addr: A) -> io::Result<usize> {
        self.0.once(os::WRITABLE, |socket| socket.send_to(buf, &addr))
    }

    timeouts!();
    forward! {
        fn recv_from(buf: &mut [u8]) -> (usize, SocketAddr), once READABLE;
        fn peek_from(buf: &mut [u8]) -> (usize, SocketAddr), once READABLE;
        fn recv(buf: &mut [u8]) -> usize, once READABLE;
        fn peek(buf: &mut [u8]) -> usize, once READABLE;
        fn send(buf: &[u8]) -> usize, once WRITABLE;
        fn peer_addr() -> SocketAddr;
        fn local_addr() -> SocketAddr;
        fn set_broadcast(broadcast: bool) -> ();
        fn broadcast() -> bool;
        fn set_multicast_loop_v4(multicast_loop_v4: bool) -> ();
        fn multicast_loop_v4() -> bool;
        fn set_multicast_ttl_v4(multicast_ttl_v4: u32) -> ();
        fn multicast_ttl_v4() -> u32;
        fn set_multicast_loop_v6(multicast_loop_v6: bool) -> ();
        fn multicast_loop_v6() -> bool;
        fn set_ttl(ttl: u32) -> ();
        fn ttl() -> u32;
        fn join_multicast_v4(multiaddr: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        fn join_multicast_v6(multiaddr: &Ipv6Addr, interface: u32) -> ();
        fn leave_multicast_v4(multiaddr: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        fn leave_multicast_v6(multiaddr: &Ipv6Addr, interface: u32) -> ();
    }
}
