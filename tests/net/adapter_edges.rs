//! `Pollable` where the kernel's word on readiness falls short: shut-down sockets, and terminals that fill up.

use crate::support::{MS, child_test, success_of};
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

/// A pseudo-terminal out of canonical mode: its keyboard's end and its own.
fn raw_terminal(least: u8, tenths: u8) -> [File; 2] {
    let [mut keyboard, mut terminal] = [0; 2];
    // SAFETY: the pointers are null or outlive the calls, and on success both descriptors are ours.
    unsafe {
        assert_eq!(libc::openpty(&mut keyboard, &mut terminal, ptr::null_mut(), ptr::null(), ptr::null()), 0);
        let mut settings = std::mem::zeroed();
        libc::tcgetattr(terminal, &mut settings);
        settings.c_lflag &= !(libc::ICANON | libc::ECHO);
        (settings.c_cc[libc::VMIN], settings.c_cc[libc::VTIME]) = (least, tenths);
        assert_eq!(libc::tcsetattr(terminal, libc::TCSANOW, &settings), 0);
        [keyboard, terminal].map(|fd| File::from_raw_fd(fd))
    }
}

#[test]
fn a_terminal_keeps_its_own_rules_for_ending_a_read() {
    without_spares(|| {
        for tenths in [0, 1] {
            let ([keyboard, terminal], start) = (raw_terminal(0, tenths), std::time::Instant::now());
            assert_eq!(Pollable::new(&terminal).read(&mut [0; 8]).unwrap(), 0);
            assert!(start.elapsed() >= 100 * MS * tenths.into());
            // The other end does not follow those rules.
            let mut keyboard = Pollable::new(keyboard);
            keyboard.set_read_timeout(Some(120 * MS)).unwrap();
            assert_eq!(keyboard.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        }
        let [mut keyboard, terminal] = raw_terminal(5, 0);
        keyboard.write_all(b"ab").unwrap();
        assert_eq!(Pollable::new(terminal).read(&mut [0; 2]).unwrap(), 2);
    });
}

#[test]
fn a_socket_keeps_its_own_timeout() {
    without_spares(|| {
        let (near, _far) = UnixStream::pair().unwrap();
        near.set_read_timeout(Some(MS)).and(near.set_write_timeout(Some(MS))).unwrap();
        let mut near = Pollable::new(near);
        assert_eq!(near.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        assert_eq!(near.write_all(&vec![0; 4 << 20]).unwrap_err().kind(), ErrorKind::WouldBlock);
    });
}

#[test]
fn a_datagram_keeps_its_bounds_even_where_the_kernel_refuses_rwf_nowait() {
    success_of(&mut child_test(|| {
        let step = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut filter = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_pwritev2 as u32, 1),
            step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EOPNOTSUPP as u32, 0),
            step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ];
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: the program outlives the call.
        unsafe {
            assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
            assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program), 0);
        }
        let (near, far) = UnixDatagram::pair().unwrap();
        assert_eq!(without_spares(|| Pollable::new(near).write(&[7; 10_000]).unwrap()), 10_000);
        assert_eq!(far.recv(&mut [0; 20_000]).unwrap(), 10_000);
    }));
}
