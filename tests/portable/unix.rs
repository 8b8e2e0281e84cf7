//! Unix sockets and pipes.

use crate::{cancel::ends_both_ways, run, sockets::plain_and_in_a_scope, support::*};
use setpark::net::{Pollable, UnixDatagram, UnixListener, UnixStream};
use setpark::{cancel::is_cancellation, thread};
use std::io::{self, ErrorKind, Read, Write};

#[test]
fn unix_sockets_carry_streams_and_datagrams() {
    plain_and_in_a_scope(|| {
        let path = std::env::temp_dir().join(format!("setpark-portable-{}", std::process::id()));
        let listener = UnixListener::bind(&path).unwrap();
        let _remove = OnDrop(|| std::fs::remove_file(&path).unwrap());
        UnixStream::connect(&path).unwrap().write_all(b"hello").unwrap();
        assert_eq!(io::read_to_string(listener.accept().unwrap().0).unwrap(), "hello");

        let (near, far) = UnixDatagram::pair().unwrap();
        Pollable::new(near).write_all(&[1; 1500]).unwrap();
        assert_eq!(far.recv(&mut [0; 2000]).unwrap(), 1500);
    });
}

#[test]
fn a_sockets_own_timeouts_end_the_waits_of_a_pollable() {
    plain_and_in_a_scope(|| {
        let (near, _far) = UnixStream::pair().unwrap();
        near.set_read_timeout(Some(20 * MS)).and(near.set_write_timeout(Some(20 * MS))).unwrap();
        let mut near = Pollable::new(near);
        assert_eq!(near.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        assert_eq!(near.write_all(&vec![0; 8 << 20]).unwrap_err().kind(), ErrorKind::WouldBlock);
    });
}

#[test]
fn a_pipe_carries_more_than_it_holds() {
    plain_and_in_a_scope(|| {
        let (reader, writer) = io::pipe().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| Pollable::new(writer).write_all(&vec![b'x'; 300_000]).unwrap());
            assert_eq!(io::read_to_string(Pollable::new(reader)).unwrap().len(), 300_000);
        });
    });
}

#[test]
fn waits_on_a_pipe_time_out_and_are_cancelled() {
    run(|| {
        let (reader, writer) = io::pipe().unwrap();
        let (reader, writer) = (Pollable::new(reader), Pollable::new(writer));
        ends_both_ways(|| assert!(is_cancellation(&(&reader).read(&mut [0]).unwrap_err())));
        reader.set_read_timeout(Some(MS)).unwrap();
        assert_eq!((&reader).read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        ends_both_ways(|| assert!(is_cancellation(&(&writer).write_all(&vec![0; 2 << 20]).unwrap_err())));
    });
}
