//! The poller in the scheduler: whatever the CPUs are doing, a thread whose socket is ready runs.

use crate::support::{MS, Unrouted, both_ticks, cpu_counts, everywhere, with_runtime};
use crate::{let_others_wait, pair, without_spares};
use setpark::net::{TcpListener, TcpStream, ToSocketAddrs, UnixStream};
use setpark::{Runtime, interrupt, thread};
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::{hint::spin_loop, time::Duration};

fn echo(mut stream: &TcpStream) {
    io::copy(&mut { stream }, &mut stream).unwrap();
}

fn round_trip(mut stream: &TcpStream, byte: u8) {
    let mut reply = [0];
    stream.write_all(&[byte]).and_then(|()| stream.read_exact(&mut reply)).unwrap();
    assert_eq!(reply, [byte]);
}

/// A socket wakes one thread of an idle runtime, which then calls `hold`. Another socket and a timer must be served.
fn serves_others_during(hold: fn(&AtomicBool, &io::PipeReader)) {
    // With no spare to replace the held worker, the other CPU has to take over the watch.
    let no_spares = Runtime::builder().cpus(2).max_spares(0);
    for builder in cpu_counts().into_iter().flat_map(both_ticks).chain([no_spares]) {
        let ((mut trigger, mut triggered), (client, server)) = (pair(), pair());
        let (done, (pipe, release)) = (AtomicBool::new(false), io::pipe().unwrap());
        let hog = || {
            triggered.read_exact(&mut [0]).and_then(|()| triggered.write_all(b"!")).unwrap();
            hold(&done, &pipe);
        };
        let other = || {
            (&server).read_exact(&mut [0]).unwrap();
            thread::sleep(MS);
            (&server).write_all(&[0]).unwrap();
            echo(&server);
        };
        with_runtime(builder, |runtime| {
            std::thread::scope(|scope| {
                scope.spawn(|| runtime.run(hog));
                scope.spawn(|| runtime.run(other));
                let_others_wait();
                trigger.write_all(b"?").and_then(|()| trigger.read_exact(&mut [0])).unwrap();
                (0..20).for_each(|byte| round_trip(&client, byte));
                done.store(true, SeqCst);
                drop((release, client));
            });
        });
    }
}

#[test]
fn sockets_are_served_while_a_thread_that_one_woke_spins() {
    serves_others_during(|done, _| {
        while !done.load(SeqCst) {
            spin_loop();
        }
    });
}

#[test]
fn sockets_are_served_while_a_thread_that_one_woke_blocks_in_the_kernel() {
    serves_others_during(|_, pipe| assert_eq!(Unrouted(pipe).read(&mut [0]).unwrap(), 0));
}

#[test]
fn sockets_are_served_while_threads_spin_or_yield_on_every_cpu() {
    for busy in [spin_loop, thread::yield_now] {
        let scenario = |cpus| {
            let (done, (client, server)) = (AtomicBool::new(false), pair());
            thread::scope(|scope| {
                for _ in 0..2 * cpus {
                    scope.spawn(|| {
                        while !done.load(SeqCst) {
                            busy();
                        }
                    });
                }
                scope.spawn(|| echo(&server));
                (0..10).for_each(|byte| round_trip(&client, byte));
                done.store(true, SeqCst);
                drop(client);
            });
        };
        everywhere(scenario);
        without_spares(|| scenario(1));
    }
}

#[test]
fn a_woken_thread_does_not_queue_behind_those_that_used_up_their_slices() {
    const HOGS: usize = 16;
    // Counts the turns that the hogs get, which unlike time does not depend on the machine's load.
    let (done, turns, last) = (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(HOGS));
    let ((near, mut far), sent_at) = (UnixStream::pair().unwrap(), AtomicUsize::new(0));
    let mut delays = without_spares(|| {
        thread::scope(|scope| {
            for hog in 0..HOGS {
                let (done, turns, last, sent_at, mut near) = (&done, &turns, &last, &sent_at, &near);
                scope.spawn(move || {
                    while !done.load(SeqCst) {
                        if last.swap(hog, SeqCst) != hog && turns.fetch_add(1, SeqCst) % (HOGS + 1) == HOGS {
                            sent_at.store(turns.load(SeqCst), SeqCst);
                            near.write_all(b"x").unwrap();
                        }
                    }
                });
            }
            let mut delay = || far.read_exact(&mut [0]).map(|()| turns.load(SeqCst) - sent_at.load(SeqCst)).unwrap();
            let delays = [(); 5].map(|()| delay());
            done.store(true, SeqCst);
            delays
        })
    });
    delays.sort_unstable();
    assert!(delays[2] <= 2, "it waited for {delays:?} turns");
}

#[test]
fn a_cpu_that_sleeps_on_the_poller_wakes_for_threads_and_timers() {
    for builder in cpu_counts().into_iter().flat_map(both_ticks) {
        with_runtime(builder, |runtime| {
            let _open = runtime.run(pair);
            for round in 0..200 {
                assert_eq!(runtime.run(|| round), round);
                std::thread::sleep(Duration::from_micros(round));
            }
            let start = std::time::Instant::now();
            runtime.run(|| thread::sleep(20 * MS));
            assert!(start.elapsed() >= 20 * MS);
        });
    }
}

#[test]
fn hundreds_of_connections_wait_on_one_kernel_thread() {
    const CLIENTS: usize = 200;
    without_spares(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        // More than std's backlog holds, before any is accepted.
        let connect = |_| TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let clients: Vec<_> = (0..CLIENTS).map(connect).collect();
        thread::scope(|scope| {
            for stream in listener.incoming().take(CLIENTS) {
                scope.spawn(|| echo(&stream.unwrap()));
            }
            for client in clients {
                scope.spawn(move || (0..10).for_each(|byte| round_trip(&client, byte)));
            }
        });
    });
}

#[test]
fn data_that_arrives_as_the_timeout_expires_is_read_once() {
    const BYTES: u8 = 200;
    everywhere(|_| {
        let (mut near, mut far) = pair();
        near.set_nodelay(true).unwrap();
        far.set_read_timeout(Some(Duration::from_micros(200))).unwrap();
        let writer = thread::spawn(move || {
            for byte in 0..BYTES {
                thread::sleep(Duration::from_micros(100 + u64::from(byte)));
                near.write_all(&[byte]).unwrap();
            }
        });
        let mut received = Vec::new();
        while let Err(error) = far.read_to_end(&mut received) {
            assert_eq!(error.kind(), ErrorKind::WouldBlock);
        }
        assert_eq!(received, Vec::from_iter(0..BYTES));
        writer.join().unwrap();
    });
}

#[test]
fn bytes_and_a_close_that_come_together_are_read_in_turn() {
    everywhere(|_| {
        for _ in 0..50 {
            let (mut near, mut far) = pair();
            let reader = thread::spawn(move || [(); 2].map(|()| far.read(&mut [0; 4096]).unwrap()));
            thread::yield_now();
            near.write_all(b"bye").unwrap();
            drop(near);
            assert_eq!(reader.join().unwrap(), [3, 0]);
        }
    });
}

#[test]
fn an_endless_writer_gets_an_error_when_its_peer_closes() {
    everywhere(|_| {
        let ((mut near, far), bytes) = (pair(), vec![0; 16 << 20]);
        let writer = thread::spawn(move || (0..).find_map(|_| near.write_all(&bytes).err()).unwrap().kind());
        far.peek(&mut [0]).unwrap();
        let_others_wait();
        drop(far);
        assert!(matches!(writer.join().unwrap(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe));
    });
}

#[test]
fn a_slow_name_lookup_stalls_no_other_thread() {
    /// Blocks in the kernel, as libc's resolver does, until another thread lets it go.
    struct SlowName(io::PipeReader, SocketAddr);

    impl ToSocketAddrs for SlowName {
        type Iter = std::option::IntoIter<SocketAddr>;

        fn to_socket_addrs(&self) -> io::Result<Self::Iter> {
            Unrouted(&self.0).read(&mut [0]).map(|_| Some(self.1).into_iter())
        }
    }

    everywhere(|cpus| {
        let (listener, (pipe, release)) = (TcpListener::bind("127.0.0.1:0").unwrap(), io::pipe().unwrap());
        let (name, (client, server)) = (SlowName(pipe, listener.local_addr().unwrap()), pair());
        thread::scope(|scope| {
            for _ in 0..2 * cpus {
                scope.spawn(|| assert_eq!(TcpStream::connect(&name).unwrap().peer_addr().unwrap(), name.1));
            }
            scope.spawn(|| echo(&server));
            let_others_wait();
            round_trip(&client, 1);
            drop((release, client));
        });
    });
}

#[test]
fn a_masked_thread_waits_in_the_kernel() {
    for builder in both_ticks(1) {
        with_runtime(builder, |runtime| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let address = listener.local_addr().unwrap();
            let client = std::thread::spawn(move || {
                let_others_wait();
                let stream = TcpStream::connect(address).unwrap();
                let_others_wait();
                echo(&stream);
            });
            runtime.run(|| {
                let _masked = interrupt::disable();
                let mut stream = listener.accept().unwrap().0;
                round_trip(&stream, 1);
                stream.set_read_timeout(Some(MS)).unwrap();
                assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
            });
            client.join().unwrap();
        });
    }
}

#[test]
fn a_socket_outlives_its_runtimes() {
    let (client, server) = pair();
    let server = std::thread::spawn(move || echo(&server));
    // Later runtimes take over the schedulers of earlier ones, with their slots.
    for byte in 0..30 {
        with_runtime(Runtime::builder().cpus(3), |runtime| {
            runtime.run(|| (0..5).for_each(|_| round_trip(&client, byte)))
        });
        round_trip(&client, byte);
    }
    drop(client);
    server.join().unwrap();
}
