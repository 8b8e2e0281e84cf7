//! Routed waits under a cancelled scope.

use crate::descriptors::{ended_by, full_listener, tcp_pair, wait_in_epoll};
use crate::support::*;
use setpark::cancel::{self, Cancelled, Token, is_cancellation};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::{fd::AsRawFd, unix::net::UnixStream};

/// Asserts that a short deadline fails `wait`.
#[track_caller]
fn times_out<T>(wait: impl FnOnce() -> io::Result<T>) {
    let mut error = None;
    assert_eq!(cancel::timeout(MS, || error = wait().err()), Err(Cancelled));
    assert!(error.as_ref().is_some_and(is_cancellation), "{error:?}");
}

fn poll(files: &[&dyn AsRawFd]) -> io::Result<()> {
    let request = |file: &&dyn AsRawFd| libc::pollfd { fd: file.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let mut requests = Vec::from_iter(files.iter().map(request));
    // SAFETY: there are that many requests.
    let found = unsafe { libc::poll(requests.as_mut_ptr(), files.len() as _, -1) };
    if found < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[test]
fn a_connected_stream_is_shut_down_so_that_its_late_reply_reaches_nobody() {
    let waits: [fn(&TcpStream) -> io::Result<()>; 4] = [
        |mut stream| stream.read_exact(&mut [0]),
        |mut stream| stream.write_all(&vec![0; 32 << 20]),
        // This one has sent part of its request, and is not called again.
        |mut stream| stream.write(&vec![0; 32 << 20]).map(drop),
        |stream| poll(&[stream]),
    ];
    for wait in waits {
        in_order(|| {
            let (mut near, _far) = tcp_pair();
            times_out(|| wait(&near));
            assert_eq!(near.write(b"next request").unwrap_err().kind(), ErrorKind::BrokenPipe);
        });
    }
}

#[test]
fn listeners_pipes_and_datagram_sockets_stay_usable() {
    in_order(|| {
        let (listener, udp) = (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
        let ((mut reader, mut writer), (full, _first)) = (io::pipe().unwrap(), full_listener());
        udp.connect(udp.local_addr().unwrap()).unwrap();
        times_out(|| listener.accept());
        times_out(|| udp.recv(&mut [0]));
        times_out(|| reader.read(&mut [0]));
        times_out(|| TcpStream::connect(full.local_addr().unwrap()));
        times_out(|| TcpStream::connect_timeout(&full.local_addr().unwrap(), DEADLINE));
        // A call that needs no wait succeeds.
        let token = Token::new();
        token.cancel();
        let _client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        udp.send(b"x").and_then(|_| writer.write(b"x")).unwrap();
        let results =
            token.run(|| [listener.accept().is_ok(), udp.recv(&mut [0]).is_ok(), reader.read(&mut [0]).is_ok()]);
        assert_eq!(results, Ok([true; 3]));
    });
}

#[test]
fn a_token_ends_a_parked_poll() {
    in_order(|| {
        let (token, (near, _far)) = (Token::new(), tcp_pair());
        assert!(ended_by(|| token.run(|| poll(&[&near])), || token.cancel()).is_err());
    });
}

#[test]
fn a_poll_keeps_the_socket_pair_that_it_has_beside_its_connection() {
    in_order(|| {
        let ((mut near, _far), (mut doorbell, mut ringer)) = (tcp_pair(), UnixStream::pair().unwrap());
        times_out(|| poll(&[&near, &doorbell]));
        assert_eq!(near.write(b"next request").unwrap_err().kind(), ErrorKind::BrokenPipe);
        ringer.write_all(b"x").and_then(|()| doorbell.read_exact(&mut [0])).unwrap();
        // On its own, it is the connection.
        times_out(|| poll(&[&doorbell]));
        assert_eq!(doorbell.write(b"next request").unwrap_err().kind(), ErrorKind::BrokenPipe);
    });
}

#[test]
fn epoll_wait_never_fails_but_loses_its_only_connection() {
    in_order(|| {
        let ((one, _peer), (other, _other_peer)) = (tcp_pair(), tcp_pair());
        assert_eq!(cancel::timeout(MS, || wait_in_epoll(&[&one, &other], 20)), Ok(0));
        assert_eq!(cancel::timeout(MS, || assert_eq!(wait_in_epoll(&[&one], -1), 1)), Err(Cancelled));
    });
}

#[test]
fn a_write_to_standard_output_goes_on() {
    const BYTES: usize = 1 << 20;
    let output = success_of(&mut child_test(|| {
        let token = Token::new();
        token.cancel();
        in_order(|| token.run(|| io::stdout().write_all(&[0; 1024].repeat(BYTES / 1024)).unwrap())).unwrap();
    }));
    assert_eq!(output.stdout.iter().filter(|&&byte| byte == 0).count(), BYTES);
}
