//! Our own sockets under a cancelled scope, on green threads and on OS threads.

use crate::support::{MS, green_and_os};
use crate::{let_others_wait, pair, pattern};
use setpark::cancel::{self, Cancelled, Token, is_cancellation};
use setpark::net::{Pollable, TcpListener, TcpStream, UdpSocket, UnixListener, UnixStream};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;

/// Asserts that both a deadline and a token fail `wait`.
#[track_caller]
fn is_ended<T>(mut wait: impl FnMut() -> io::Result<T>) {
    let (token, mut errors) = (Token::new(), Vec::new());
    assert_eq!(cancel::timeout(MS, || errors.extend(wait().err())), Err(Cancelled));
    std::thread::scope(|scope| {
        scope.spawn(|| (let_others_wait(), token.cancel()));
        assert_eq!(token.run(|| errors.extend(wait().err())), Err(Cancelled));
    });
    assert!(errors.len() == 2 && errors.iter().all(is_cancellation), "{errors:?}");
}

#[test]
fn every_wait_ends_and_leaves_its_socket_usable() {
    green_and_os(|| {
        let ((mut near, mut far), (reader, mut writer)) = (pair(), io::pipe().unwrap());
        let (listener, udp) = (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
        let mut reader = Pollable::new(reader);
        is_ended(|| near.read(&mut [0]));
        is_ended(|| reader.read(&mut [0]));
        is_ended(|| udp.recv(&mut [0]));
        is_ended(|| listener.accept());
        far.write_all(b"x").and_then(|()| near.read_exact(&mut [0])).unwrap();
        writer.write_all(b"x").and_then(|()| reader.read_exact(&mut [0])).unwrap();
        udp.send_to(b"x", udp.local_addr().unwrap()).and_then(|_| udp.recv(&mut [0])).unwrap();
        TcpStream::connect(listener.local_addr().unwrap()).and_then(|_client| listener.accept()).unwrap();
    });
}

#[test]
fn a_connect_to_a_full_listener_ends() {
    green_and_os(|| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let (tcp, unix) = (TcpListener::bind("127.0.0.1:0").unwrap(), UnixListener::bind(&path).unwrap());
        // SAFETY: the call takes no pointer.
        assert_eq!([tcp.as_raw_fd(), unix.as_raw_fd()].map(|fd| unsafe { libc::listen(fd, 0) }), [0, 0]);
        let _first = (TcpStream::connect(tcp.local_addr().unwrap()).unwrap(), UnixStream::connect(&path).unwrap());
        is_ended(|| TcpStream::connect(tcp.local_addr().unwrap()));
        is_ended(|| UnixStream::connect(&path));
    });
}

#[test]
fn a_write_that_is_cut_short_reports_what_it_sent() {
    green_and_os(|| {
        let ((mut near, mut far), bytes) = (UnixStream::pair().unwrap(), pattern(4 << 20));
        let (mut sent, mut received) = (0, Vec::new());
        let _ = cancel::timeout(MS, || sent = near.write(&bytes).unwrap());
        is_ended(|| near.write(&bytes));
        drop(near);
        far.read_to_end(&mut received).unwrap();
        assert!(received == bytes[..sent]);
    });
}

#[test]
fn a_sockets_own_timeout_is_no_cancellation() {
    green_and_os(|| {
        let (mut near, _far) = pair();
        near.set_read_timeout(Some(MS)).unwrap();
        assert_eq!(Token::new().run(|| near.read(&mut [0]).unwrap_err().kind()), Ok(ErrorKind::WouldBlock));
    });
}

#[test]
fn accepters_that_lose_a_connection_to_each_other_can_still_be_cancelled() {
    let (listener, token) = (TcpListener::bind("127.0.0.1:0").unwrap(), Token::new());
    let greet = || listener.incoming().map_while(Result::ok).for_each(|mut stream| stream.write_all(b"hi").unwrap());
    crate::support::within_deadline("OS threads", || {
        std::thread::scope(|scope| {
            let accepters = [(); 4].map(|()| scope.spawn(|| token.run(greet)));
            for _ in 0..100 {
                assert_eq!(
                    io::read_to_string(TcpStream::connect(listener.local_addr().unwrap()).unwrap()).unwrap(),
                    "hi"
                );
            }
            token.cancel();
            assert_eq!(accepters.map(|accepter| accepter.join().unwrap()), [Err(Cancelled); 4]);
        });
    });
}
