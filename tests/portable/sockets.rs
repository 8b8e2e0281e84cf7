//! TCP and UDP, inside a `cancel` scope and outside: a build without green threads waits differently in each.

use crate::{run, support::*};
use setpark::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use setpark::{cancel, thread};
use std::io::{self, ErrorKind, Read, Write};

pub fn connected() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (client, listener.incoming().next().unwrap().unwrap())
}

/// Runs `f` twice, the second time in a scope that is never cancelled.
pub fn plain_and_in_a_scope(f: impl Fn() + Sync) {
    run(&f);
    run(|| cancel::Token::new().run(&f).unwrap());
}

#[test]
fn a_stream_echoes_more_than_its_buffers_hold() {
    plain_and_in_a_scope(|| {
        let (sent, mut received): (Vec<u8>, _) = ((0..1_000_000u32).map(|n| (n % 251) as u8).collect(), Vec::new());
        let (client, server) = connected();
        thread::scope(|scope| {
            scope.spawn(move || io::copy(&mut &server, &mut &server).unwrap());
            scope.spawn(|| (&client).write_all(&sent).and_then(|()| client.shutdown(Shutdown::Write)).unwrap());
            client.try_clone().unwrap().read_to_end(&mut received).unwrap();
        });
        assert!(received == sent);
    });
}

#[test]
fn datagrams_keep_their_bounds_and_their_sender() {
    plain_and_in_a_scope(|| {
        let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let (from, to, mut buffer) = (sender.local_addr().unwrap(), receiver.local_addr().unwrap(), [0; 2000]);
        for length in [1200, 3] {
            sender.send_to(&vec![7; length], to).unwrap();
            assert_eq!(receiver.peek_from(&mut buffer).unwrap(), (length, from));
            assert_eq!(receiver.recv_from(&mut buffer).unwrap(), (length, from));
        }
    });
}

#[test]
fn timeouts_modes_and_refusals_give_the_errors_of_std() {
    plain_and_in_a_scope(|| {
        let (mut client, _server) = connected();
        client.set_read_timeout(Some(20 * MS)).unwrap();
        let timed_out = if cfg!(windows) { ErrorKind::TimedOut } else { ErrorKind::WouldBlock };
        assert_eq!(client.read(&mut [0]).unwrap_err().kind(), timed_out);

        client.set_read_timeout(None).unwrap();
        client.try_clone().unwrap().set_nonblocking(true).unwrap();
        assert_eq!(client.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);

        // The client's own port is taken, and nobody listens there.
        let refused = TcpStream::connect(client.local_addr().unwrap()).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);
    });
}
