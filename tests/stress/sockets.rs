//! Sockets on loopback: every byte arrives in order, and no edge of readiness is lost.

use crate::actor::{Actor, steps};
use crate::dice::Dice;
use crate::locks::Unguarded;
use setpark::net::{TcpListener, TcpStream, UdpSocket, UnixStream};
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::Duration;

steps![tcp_echo, udp_rally, full_buffer];

/// Makes a call again after each timeout.
fn patiently<T>(mut call: impl FnMut() -> io::Result<T>) -> T {
    loop {
        match call() {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {}
            result => return result.unwrap(),
        }
    }
}

/// No timeout, or one that often comes.
fn timeout(actor: &mut Actor) -> Option<Duration> {
    actor.dice.one_in(3).then(|| actor.dice.moment() + Duration::from_micros(20))
}

/// Several servers accept from one listener, and each echoes one client.
fn tcp_echo(actor: &mut Actor) {
    let (listener, pairs) = (TcpListener::bind("127.0.0.1:0").unwrap(), actor.dice.few(1..=3));
    let address = listener.local_addr().unwrap();
    actor.together(2 * pairs, |index, actor| {
        let mut stream =
            if index < pairs { listener.accept().unwrap().0 } else { TcpStream::connect(address).unwrap() };
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(timeout(actor)).unwrap();
        let mut buffer = [0; 512];
        if index < pairs {
            while let length @ 1.. = patiently(|| stream.read(&mut buffer)) {
                actor.dawdle();
                stream.write_all(&buffer[..length]).unwrap();
            }
            return;
        }
        actor.repeat(30, |actor| {
            let sent: Vec<_> = (0..actor.dice.few(1..=2000)).map(|_| actor.dice.word() as u8).collect();
            stream.write_all(&sent).unwrap();
            let mut expected = &sent[..];
            while !expected.is_empty() {
                let length = patiently(|| stream.read(&mut buffer));
                assert!(length != 0, "the stream ended early");
                expected = expected.strip_prefix(&buffer[..length]).expect("the echo differs");
            }
        });
        stream.shutdown(Shutdown::Write).unwrap();
        assert_eq!(patiently(|| stream.read(&mut buffer)), 0);
    });
}

/// One datagram goes back and forth, and the right to some data with it.
fn udp_rally(actor: &mut Actor) {
    let sockets = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    (0..2).for_each(|side| sockets[side].connect(sockets[1 - side].local_addr().unwrap()).unwrap());
    let (laps, ball) = (actor.dice.few(1..=50), &Unguarded::default());
    sockets[1].send(&[0]).unwrap();
    actor.together(2, |side, actor| {
        sockets[side].set_read_timeout(timeout(actor)).unwrap();
        for lap in 0..laps {
            let mut count = [0];
            assert_eq!(patiently(|| sockets[side].recv(&mut count)), 1);
            // SAFETY: there is one datagram, and we have it.
            let ball = unsafe { &mut *ball.0.get() };
            assert_eq!([ball.read() as usize, count[0].into()], [2 * lap + side; 2]);
            ball.add(|| actor.dawdle());
            sockets[side].send(&[count[0] + 1]).unwrap();
        }
    });
}

/// A writer outruns its reader, and so waits for room.
fn full_buffer(actor: &mut Actor) {
    const BLOCK: usize = 32 << 10;
    let ((near, far), seed, blocks) = (UnixStream::pair().unwrap(), actor.dice.word(), actor.dice.few(8..=40));
    actor.together(2, |side, actor| {
        let (mut marks, mut buffer) = (Dice(seed), vec![0; BLOCK]);
        for _ in 0..blocks {
            let block = vec![marks.word() as u8; BLOCK];
            if side == 0 {
                (&near).write_all(&block).unwrap();
            } else {
                actor.dawdle();
                (&far).read_exact(&mut buffer).unwrap();
                assert!(buffer == block, "a block was lost or torn");
            }
        }
    });
}
