//! One event wakes only a few of the threads that wait for one file. These count switches, which load cannot change.

use crate::support::{let_others_park, unhurried, wait_until, with_runtime};
use setpark::net::{Pollable, TcpListener, TcpStream, UdpSocket, UnixListener, UnixStream};
use setpark::{Runtime, thread};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const WAITERS: usize = 100;
const EVENTS: usize = 20;

/// Has `WAITERS` threads call `wait` once each, and ends one of those calls with each `event`.
fn wakes_no_herd(wait: impl Fn() + Sync, event: impl Fn() + Sync) {
    let served = AtomicUsize::new(0);
    let serve = |count| {
        for _ in 0..count {
            let before = served.load(SeqCst);
            event();
            wait_until(|| served.load(SeqCst) > before);
        }
    };
    with_runtime(unhurried(), |runtime| {
        runtime.run(|| {
            thread::scope(|scope| {
                (0..WAITERS).for_each(|_| _ = scope.spawn(|| (wait(), served.fetch_add(1, SeqCst))));
                let_others_park();
                // The first event may wake them all, for they learn only then that they are many.
                serve(1);
                let_others_park();
                let before = runtime.metrics().switches;
                serve(EVENTS);
                let switches = (runtime.metrics().switches - before) as usize;
                serve(WAITERS - EVENTS - 1);
                assert!(switches < 10 * EVENTS, "{EVENTS} events took {switches} switches");
            });
        });
    });
}

#[test]
fn a_connection_wakes_few_accepters() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let connect = || drop(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
    wakes_no_herd(|| drop(listener.accept().unwrap()), connect);
    wakes_no_herd(|| drop(listener.try_clone().unwrap().accept().unwrap()), connect);
}

#[test]
fn a_datagram_wakes_few_receivers() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let send = || _ = socket.send_to(b"x", socket.local_addr().unwrap()).unwrap();
    wakes_no_herd(|| _ = socket.recv(&mut [0]).unwrap(), send);
    wakes_no_herd(|| _ = socket.try_clone().unwrap().recv(&mut [0]).unwrap(), send);
}

#[test]
fn a_pipe_wakes_few_readers_and_few_writers() {
    const PAGE: [u8; 4096] = [0; 4096];
    let (reader, writer) = io::pipe().unwrap();
    let (read, write) =
        (|mut room: [u8; 4096]| (&reader).read_exact(&mut room).unwrap(), || (&writer).write_all(&PAGE).unwrap());
    wakes_no_herd(|| Pollable::new(reader.try_clone().unwrap()).read_exact(&mut [0; 4096]).unwrap(), write);
    let shared = Pollable::new(&writer);
    shared.set_write_timeout(Some(crate::MS)).unwrap();
    while (&shared).write(&PAGE).is_ok() {}
    shared.set_write_timeout(None).unwrap();
    wakes_no_herd(|| (&shared).write_all(&PAGE).unwrap(), || read(PAGE));
}

#[cfg(feature = "routing")]
#[test]
fn stds_sockets_wake_no_herd_either() {
    let (listener, (near, far)) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), std::os::unix::net::UnixStream::pair().unwrap());
    let connect = || drop(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
    wakes_no_herd(|| drop(listener.try_clone().unwrap().accept().unwrap()), connect);
    wakes_no_herd(|| near.try_clone().unwrap().read_exact(&mut [0]).unwrap(), || (&far).write_all(b"x").unwrap());
}

#[cfg(feature = "routing")]
#[test]
fn an_event_wakes_few_of_the_threads_that_share_an_epoll_set() {
    use std::os::fd::{FromRawFd, OwnedFd};
    let (reader, writer) = io::pipe().unwrap();
    let event = || libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
    // SAFETY: the events outlive the calls, and the set is ours.
    unsafe {
        let set = OwnedFd::from_raw_fd(libc::epoll_create1(libc::EPOLL_CLOEXEC));
        libc::epoll_ctl(set.as_raw_fd(), libc::EPOLL_CTL_ADD, reader.as_raw_fd(), &mut event());
        let wait = || {
            assert_eq!(libc::epoll_wait(set.as_raw_fd(), &mut event(), 1, -1), 1);
            (&reader).read_exact(&mut [0]).unwrap();
        };
        wakes_no_herd(wait, || (&writer).write_all(b"x").unwrap());
    }
}

#[test]
fn clients_of_a_full_unix_listener_neither_poll_nor_take_a_kernel_thread_each() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::listen(listener.as_raw_fd(), 0) }, 0);
    // If each client blocked a worker, none would be left to accept.
    with_runtime(Runtime::builder().cpus(1).max_spares(20), |runtime| {
        runtime.run(|| {
            thread::scope(|scope| {
                (0..WAITERS).for_each(|_| _ = scope.spawn(|| UnixStream::connect(&path).unwrap()));
                wait_until(|| {
                    let before = runtime.metrics().switches;
                    thread::sleep(100 * crate::MS);
                    runtime.metrics().switches - before < 5
                });
                assert_eq!(listener.incoming().take(WAITERS).flatten().count(), WAITERS);
            });
        });
    });
}
