//! Deadlines and tokens end waits on either engine.

use crate::{run, sockets::connected, support::*};
use setpark::cancel::{self, Cancelled, Token};
use setpark::net::{TcpListener, TcpStream};
use setpark::sync::{Semaphore, mpsc};
use setpark::thread;
use std::io::{Read, Write};
use std::time::Duration;

/// Checks that `wait`, which would never end, is ended by a deadline and by a token.
pub fn ends_both_ways(wait: impl Fn()) {
    assert_eq!(cancel::timeout(20 * MS, &wait), Err(Cancelled));
    let token = Token::new();
    thread::scope(|scope| {
        scope.spawn(|| (thread::sleep(20 * MS), token.cancel()));
        assert_eq!(token.run(&wait), Err(Cancelled));
    });
}

#[test]
fn sleeps_channels_and_semaphores_are_cancelled() {
    run(|| {
        let (_sender, receiver) = mpsc::channel::<()>();
        ends_both_ways(|| assert!(cancel::sleep(Duration::MAX).is_err()));
        ends_both_ways(|| assert!(receiver.recv_cancellable().is_err()));
        ends_both_ways(|| assert!(Semaphore::new(0).wait_cancellable().is_err()));
    });
}

#[test]
fn a_cancelled_read_leaves_the_socket_usable() {
    run(|| {
        let (client, mut server) = connected();
        ends_both_ways(|| assert!(cancel::is_cancellation(&(&client).read(&mut [0]).unwrap_err())));
        server.write_all(b"x").unwrap();
        assert_eq!((&client).read(&mut [0; 2]).unwrap(), 1);
    });
}

#[test]
fn a_write_that_nobody_reads_is_cancelled() {
    run(|| {
        let (client, _server) = connected();
        ends_both_ways(|| {
            let error = std::iter::repeat_with(|| (&client).write_all(&[0; 1 << 16])).find_map(Result::err).unwrap();
            assert!(cancel::is_cancellation(&error), "{error}");
        });
    });
}

#[test]
fn acceptors_that_lose_the_race_for_a_connection_can_still_be_cancelled() {
    run(|| {
        let (listener, token, accepted) = (TcpListener::bind("127.0.0.1:0").unwrap(), Token::new(), Semaphore::new(0));
        let accept_all =
            |listener: TcpListener| listener.incoming().map_while(Result::ok).for_each(|_| accepted.post());
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(token.run(|| accept_all(listener.try_clone().unwrap())), Err(Cancelled)));
            }
            for _ in 0..20 {
                let _client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
                accepted.wait();
            }
            token.cancel();
        });
    });
}

#[test]
fn the_first_error_of_a_group_cancels_the_rest() {
    run(|| {
        let outcome = cancel::group(|group| {
            group.spawn(|| cancel::sleep(Duration::MAX).map_err(|_| "cancelled"));
            group.spawn(|| Err("first"));
        });
        assert_eq!(outcome, Err("first"));
    });
}
