//! std's sockets and pipes park. Under `in_order` each of these would hang if its wait reached the kernel.

use crate::support::*;
use setpark::{cancel, thread};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::{fs::File, mem, process::Command, ptr, time::Instant};

/// What `wait` returns in another thread, when this one calls `end` after that has parked.
pub fn ended_by<T: Send>(wait: impl FnOnce() -> T + Send, end: impl FnOnce()) -> T {
    thread::scope(|scope| {
        let waiter = scope.spawn(wait);
        let_others_park();
        assert!(!waiter.is_finished());
        end();
        waiter.join().unwrap()
    })
}

pub fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0)
}

/// A listener whose backlog is full, so that the next `connect` waits, and the connection that fills it.
pub fn full_listener() -> (TcpListener, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::listen(listener.as_raw_fd(), 0) }, 0);
    let first = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (listener, first)
}

fn read_byte(fd: i32) -> Result<u8, i32> {
    let mut byte = 0u8;
    // SAFETY: there is room for one byte.
    if unsafe { libc::read(fd, (&raw mut byte).cast(), 1) } == 1 { Ok(byte) } else { Err(errno()) }
}

/// Has `near` wait often and for long enough that its settings are leased.
fn earn_a_lease(mut near: &UnixStream, mut far: &UnixStream) {
    for _ in 0..20 {
        ended_by(|| near.read_exact(&mut [0]).unwrap(), || far.write_all(b"x").unwrap());
    }
}

#[test]
fn a_server_and_its_clients_share_one_kernel_thread() {
    const CLIENTS: usize = 100;
    in_order(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        thread::scope(|scope| {
            for client in 0..CLIENTS {
                let (own, address) = (listener.try_clone().unwrap(), listener.local_addr().unwrap());
                scope.spawn(move || own.accept().map(|(stream, _)| io::copy(&mut &stream, &mut &stream)).unwrap());
                scope.spawn(move || {
                    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), [0]);
                    stream.write_all(&[client as u8]).and_then(|()| stream.read_exact(&mut reply)).unwrap();
                    assert_eq!(reply, [client as u8]);
                });
            }
        });
    });
}

#[test]
fn accept_and_connect_fail_as_the_kernels_do() {
    green_and_os(|| {
        let ((listener, _first), (stream, _peer)) = (full_listener(), tcp_pair());
        let refused = TcpStream::connect(stream.local_addr().unwrap());
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);
        assert_eq!(TcpListener::from(OwnedFd::from(stream)).accept().unwrap_err().raw_os_error(), Some(libc::EINVAL));

        // SAFETY: the call takes no pointer, and the descriptor is ours.
        let waiting = unsafe { TcpStream::from_raw_fd(libc::socket(libc::AF_INET, libc::SOCK_STREAM, 0)) };
        waiting.set_write_timeout(Some(MS)).unwrap();
        let (sin_port, s_addr) = (listener.local_addr().unwrap().port().to_be(), libc::INADDR_LOOPBACK.to_be());
        let sin_family = libc::AF_INET as _;
        let peer = libc::sockaddr_in { sin_family, sin_port, sin_addr: libc::in_addr { s_addr }, sin_zero: [0; 8] };
        // SAFETY: the address has that size, and the other call takes no pointer.
        unsafe {
            let connect = || (libc::connect(waiting.as_raw_fd(), (&raw const peer).cast(), 16), errno());
            assert_eq!([connect(), connect()], [(-1, libc::EINPROGRESS), (-1, libc::EALREADY)]);
            assert_eq!(libc::fcntl(waiting.as_raw_fd(), libc::F_GETFL) & libc::O_NONBLOCK, 0);
        }

        let quiet = TcpListener::bind("127.0.0.1:0").unwrap();
        TcpStream::from(OwnedFd::from(quiet.try_clone().unwrap())).set_read_timeout(Some(MS)).unwrap();
        assert_eq!(quiet.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    });
}

#[test]
fn connect_parks_until_the_listener_has_room() {
    in_order(|| {
        let (listener, _first) = full_listener();
        let address = listener.local_addr().unwrap();
        let second = ended_by(|| TcpStream::connect(address), || drop(listener.accept())).unwrap();
        assert_eq!(listener.accept().unwrap().1, second.local_addr().unwrap());

        let folder = tempfile::tempdir().unwrap();
        let [path, inbox] = ["stream", "datagrams"].map(|name| folder.path().join(name));
        let listener = UnixListener::bind(&path).unwrap();
        // SAFETY: the call takes no pointer.
        assert_eq!(unsafe { libc::listen(listener.as_raw_fd(), 0) }, 0);
        let _first = UnixStream::connect(&path).unwrap();
        ended_by(|| UnixStream::connect(&path), || drop(listener.accept())).unwrap();

        let receiver = UnixDatagram::bind(&inbox).unwrap();
        let send = |socket: UnixDatagram| socket.set_nonblocking(true).and_then(|()| socket.send_to(b"x", &inbox));
        while send(UnixDatagram::unbound().unwrap()).is_ok() {}
        let send = || UnixDatagram::unbound().unwrap().send_to(b"yz", &inbox).unwrap();
        assert_eq!(ended_by(send, || drop(receiver.recv(&mut [0]))), 2);
    });
}

#[test]
fn a_whole_read_waits_for_all_of_its_pieces() {
    in_order(|| {
        let ((near, mut far), mut room) = (tcp_pair(), [0u8; 6]);
        // SAFETY: the buffer has that many bytes.
        let read = || unsafe { libc::recv(near.as_raw_fd(), room.as_mut_ptr().cast(), 6, libc::MSG_WAITALL) };
        let write =
            || [b"abc", b"def"].into_iter().for_each(|piece| (far.write_all(piece).unwrap(), let_others_park()).0);
        assert_eq!((ended_by(read, write), &room), (6, b"abcdef"));
    });
}

#[test]
fn a_named_pipe_without_a_writer_is_at_its_end() {
    in_order(|| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pipe");
        success_of(Command::new("mkfifo").arg(&path));
        let mut reader = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path).unwrap();
        // SAFETY: the command takes an integer.
        assert_eq!(unsafe { libc::fcntl(reader.as_raw_fd(), libc::F_SETFL, 0) }, 0);
        assert_eq!(cancel::timeout(DEADLINE / 2, || reader.read(&mut [0]).unwrap_or(1)), Ok(0));

        let mut both_ends = File::options().read(true).write(true).open(&path).unwrap();
        for fd in [reader.as_raw_fd(), both_ends.as_raw_fd()] {
            assert_eq!(ended_by(|| read_byte(fd), || both_ends.write_all(b"x").unwrap()), Ok(b'x'));
        }
    });
}

#[test]
fn a_low_water_mark_is_kept() {
    in_order(|| {
        let ((mut near, mut far), least) = (UnixStream::pair().unwrap(), 4);
        // SAFETY: the value outlives the call.
        unsafe {
            libc::setsockopt(near.as_raw_fd(), libc::SOL_SOCKET, libc::SO_RCVLOWAT, (&raw const least).cast(), 4)
        };
        far.write_all(b"ab").unwrap();
        let writer = std::thread::spawn(move || (std::thread::sleep(20 * MS), far.write_all(b"cd").unwrap()));
        assert_eq!(near.read(&mut [0; 8]).unwrap(), 4);
        writer.join().unwrap();
    });
}

#[test]
fn a_waiter_never_gets_the_bytes_of_the_next_file_with_its_number() {
    // SAFETY: each of these gives up the first descriptor, and leaves the second's file under its number.
    let replacements: [fn(i32, i32) -> i32; 4] = unsafe {
        [
            |old, new| libc::dup2(new, old),
            |old, new| (libc::close(old), libc::fcntl(new, libc::F_DUPFD, old)).1,
            |old, new| (libc::fclose(libc::fdopen(old, c"r".as_ptr())), libc::fcntl(new, libc::F_DUPFD, old)).1,
            |old, new| (libc::close_range(old as _, old as _, 0), libc::fcntl(new, libc::F_DUPFD, old)).1,
        ]
    };
    success_of(&mut child_test(|| {
        for replace in replacements {
            in_order(|| {
                let ((old, _old_peer), (new, mut peer)) = (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
                let number = old.into_raw_fd();
                peer.write_all(b"a").unwrap();
                let stolen = ended_by(|| read_byte(number), || assert_eq!(replace(number, new.as_raw_fd()), number));
                assert_eq!((stolen, read_byte(number)), (Err(libc::EBADF), Ok(b'a')));
                assert_eq!(ended_by(|| read_byte(number), || peer.write_all(b"b").unwrap()), Ok(b'b'));
            });
        }
    }));
}

#[test]
fn accept_and_epoll_wait_fail_when_their_number_gets_another_file() {
    in_order(|| {
        let replace = |old: &dyn AsRawFd, new: &dyn AsRawFd| {
            // SAFETY: `old` goes on to own the number, and so a copy of `new`.
            unsafe { libc::dup2(new.as_raw_fd(), old.as_raw_fd()) };
        };
        let [old, new] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let error = ended_by(|| old.accept(), || replace(&old, &new)).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EBADF));

        // SAFETY: the call takes no pointer, and the set is ours.
        let [old, new] = [(); 2].map(|()| unsafe { OwnedFd::from_raw_fd(libc::epoll_create1(libc::EPOLL_CLOEXEC)) });
        // SAFETY: all zeroes is an event, and there is room for one.
        let wait = || (unsafe { libc::epoll_wait(old.as_raw_fd(), &mut mem::zeroed(), 1, -1) }, errno());
        assert_eq!(ended_by(wait, || replace(&old, &new)), (-1, libc::EBADF));
    });
}

#[test]
fn a_change_that_passes_routing_by_only_delays_a_call() {
    success_of(&mut child_test(|| {
        in_order(|| {
            let ((mut near, far), on) = (UnixStream::pair().unwrap(), 1);
            let number = near.as_raw_fd() as usize;
            earn_a_lease(&near, &far);
            // SAFETY: the request reads one integer.
            unsafe { raw_syscall(libc::SYS_ioctl, [number, libc::FIONBIO as usize, &raw const on as usize, 0]) }
                .unwrap();
            assert_eq!(near.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);

            near.set_nonblocking(false).unwrap();
            earn_a_lease(&near, &far);
            let (reader, mut writer) = io::pipe().unwrap();
            // SAFETY: `near` owns the number, and goes on to own the pipe.
            unsafe { raw_syscall(libc::SYS_dup3, [reader.as_raw_fd() as usize, number, 0, 0]) }.unwrap();
            assert_eq!(ended_by(|| read_byte(number as i32), || writer.write_all(b"p").unwrap()), Ok(b'p'));
        });
    }));
}

#[test]
fn a_clone_that_stops_blocking_ends_the_lease_at_once() {
    in_order(|| {
        let (mut near, far) = UnixStream::pair().unwrap();
        thread::scope(|scope| {
            earn_a_lease(&near, &far);
            near.try_clone().unwrap().set_nonblocking(true).unwrap();
            // It would run, and its byte be read, if the read parked.
            scope.spawn(|| (&far).write_all(b"x").unwrap());
            assert_eq!(near.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        });
    });
}

#[test]
fn a_signal_handler_waits_in_the_kernel() {
    static PIPE: AtomicI32 = AtomicI32::new(0);
    static READ: AtomicI32 = AtomicI32::new(0);
    extern "C" fn handler(_: i32) {
        READ.store(read_byte(PIPE.load(SeqCst)).map_or(-1, i32::from), SeqCst);
    }
    success_of(&mut child_test(|| {
        let (reader, mut writer) = io::pipe().unwrap();
        PIPE.store(reader.as_raw_fd(), SeqCst);
        in_order(|| {
            let other = thread::spawn(|| READ.load(SeqCst));
            std::thread::spawn(move || (std::thread::sleep(20 * MS), writer.write_all(&[7])));
            // SAFETY: the handler makes only a call that is signal-safe.
            unsafe { (libc::signal(libc::SIGUSR1, handler as *const () as _), libc::raise(libc::SIGUSR1)) };
            assert_eq!(other.join().unwrap(), 7);
        });
    }));
}

#[test]
fn poll_and_select_wait_for_any_of_several() {
    in_order(|| {
        let pipes = [(); 3].map(|()| io::pipe().unwrap());
        let (numbers, file) =
            (pipes.each_ref().map(|(reader, _)| reader.as_raw_fd()), File::open("/dev/null").unwrap());
        let request = |fd, events| libc::pollfd { fd, events, revents: 0 };
        let mut requests = numbers.map(|fd| request(fd, libc::POLLIN)).to_vec();
        // epoll refuses the first of these, and `poll` skips the second.
        requests.extend([request(file.as_raw_fd(), 0), request(-1, libc::POLLIN)]);
        // SAFETY: there are that many requests.
        let poll = || unsafe { libc::ppoll(requests.as_mut_ptr(), 5, ptr::null(), ptr::null()) };
        assert_eq!(ended_by(poll, || (&pipes[2].1).write_all(b"x").unwrap()), 1);
        assert_eq!(Vec::from_iter(requests.iter().map(|request| request.revents)), [0, 0, libc::POLLIN, 0, 0]);

        // SAFETY: all zeroes is an empty set, which outlives the calls.
        let select = || unsafe {
            let (mut set, none) = (mem::zeroed(), ptr::null_mut());
            numbers[..2].iter().for_each(|&fd| libc::FD_SET(fd, &mut set));
            let count = libc::pselect(libc::FD_SETSIZE as i32, &mut set, none, none, ptr::null(), ptr::null());
            (count, numbers.map(|fd| libc::FD_ISSET(fd, &set)))
        };
        assert_eq!(ended_by(select, || (&pipes[1].1).write_all(b"x").unwrap()), (1, [false, true, false]));
    });
}

#[test]
fn a_change_that_proc_reports_only_once_is_left_to_the_kernel() {
    let none = ptr::null_mut;
    // SAFETY: all zeroes is an empty set, and the pointers outlive the calls.
    let waits: [&(dyn Fn(i32) -> i32 + Sync); 2] = unsafe {
        [&|fd| libc::poll(&mut libc::pollfd { fd, events: libc::POLLPRI, revents: 0 }, 1, 2), &|fd| {
            let mut set = mem::zeroed();
            libc::FD_SET(fd, &mut set);
            libc::select(fd + 1, none(), none(), &mut set, &mut libc::timeval { tv_sec: 0, tv_usec: 2000 })
        }]
    };
    // A child, so that the descriptor's number fits in a set.
    success_of(&mut child_test(|| {
        for wait in waits {
            in_order(|| {
                let (mounts, other) = (File::open("/proc/self/mounts").unwrap(), thread::spawn(|| ()));
                wait(mounts.as_raw_fd());
                assert!(!other.is_finished(), "the wait parked, so the poller could have used up its event");
            });
        }
    }));
}

/// Waits, as an event loop does, until `socket` can be read.
pub fn wait_in_epoll(sockets: &[&TcpStream], milliseconds: i32) -> i32 {
    let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
    // SAFETY: the event outlives the calls, and the set is ours.
    unsafe {
        let set = OwnedFd::from_raw_fd(libc::epoll_create1(libc::EPOLL_CLOEXEC));
        sockets
            .iter()
            .for_each(|one| _ = libc::epoll_ctl(set.as_raw_fd(), libc::EPOLL_CTL_ADD, one.as_raw_fd(), &mut event));
        libc::epoll_wait(set.as_raw_fd(), &mut event, 1, milliseconds)
    }
}

#[test]
fn epoll_wait_parks() {
    in_order(|| {
        let (near, mut far) = tcp_pair();
        assert_eq!(wait_in_epoll(&[&near], 1), 0);
        assert_eq!(ended_by(|| wait_in_epoll(&[&near], -1), || far.write_all(b"x").unwrap()), 1);
    });
}

#[test]
fn every_kind_of_sleep_lets_others_run() {
    let none = ptr::null_mut;
    // SAFETY: the pointers are null where that is allowed, or outlive the calls.
    let sleeps: [&(dyn Fn() -> i32 + Sync); 4] = unsafe {
        [&|| libc::usleep(2000), &|| libc::sleep(1) as i32, &|| libc::poll(ptr::null_mut(), 0, 2), &|| {
            libc::select(0, none(), none(), none(), &mut libc::timeval { tv_sec: 0, tv_usec: 2000 })
        }]
    };
    for sleep in sleeps {
        in_order(|| {
            let (start, other) = (Instant::now(), thread::spawn(|| ()));
            assert_eq!(sleep(), 0);
            assert!(other.is_finished() && start.elapsed() >= 2 * MS);
        });
    }
}
