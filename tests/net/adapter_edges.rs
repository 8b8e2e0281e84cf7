//! `Pollable` where the kernel's word on readiness falls short: shut-down sockets, and terminals that fill up.

use crate::support::MS;
use crate::{let_others_wait, without_spares};
use setpark::{net::Pollable, thread};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::{fs::File, net::Shutdown, ptr};

#[test]
fn a_shutdown_fails_the_writer_of_a_unix_socket() {
    without_spares(|| {
        let (near, far) = UnixStream::pair().unwrap();
        let writer = thread::spawn(|| Pollable::new(near).write_all(&vec![0; 4 << 20]));
        let_others_wait();
        far.shutdown(Shutdown::Read).unwrap();
        assert_eq!(writer.join().unwrap().unwrap_err().kind(), ErrorKind::BrokenPipe);
    });
}

#[test]
fn a_shutdown_ends_the_input_of_a_datagram_socket() {
    without_spares(|| {
        let (near, far) = UnixDatagram::pair().unwrap();
        let near = Pollable::new(near);
        far.send(b"last").unwrap();
        thread::scope(|scope| {
            let reader = scope.spawn(|| [(); 2].map(|()| (&near).read(&mut [0; 8]).unwrap()));
            let_others_wait();
            near.get_ref().shutdown(Shutdown::Read).unwrap();
            assert_eq!(reader.join().unwrap(), [4, 0]);
        });
    });
}

#[test]
fn a_write_to_a_terminal_that_nobody_reads_times_out() {
    for line in [&b"x"[..], b"\n", b"some text\tand a tab\n"] {
        for side in 0..2 {
            let [mut keyboard, mut terminal] = [0; 2];
            // SAFETY: the two are writable, the rest may be null, and on success both descriptors are ours.
            let ends = unsafe {
                assert_eq!(libc::openpty(&mut keyboard, &mut terminal, ptr::null_mut(), ptr::null(), ptr::null()), 0);
                [terminal, keyboard].map(|fd| File::from_raw_fd(fd))
            };
            // A terminal throws away the input that does not fit in one line, so that never fills it.
            if side == 1 && !line.ends_with(b"\n") {
                continue;
            }
            without_spares(|| {
                let mut writer = Pollable::new(&ends[side]);
                writer.set_write_timeout(Some(MS)).unwrap();
                assert_eq!(writer.write_all(&line.repeat(1 << 18)).unwrap_err().kind(), ErrorKind::WouldBlock);
            });
        }
    }
}
