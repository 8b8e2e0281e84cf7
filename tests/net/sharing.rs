//! Several threads, runtimes or sockets that meet at one descriptor.

use crate::support::{everywhere, with_runtime};
use crate::{let_others_wait, pair, pattern, without_spares};
use setpark::net::{Pollable, TcpListener, TcpStream, UnixDatagram, UnixStream};
use setpark::{Runtime, thread};
use std::io::{self, Read, Write};

#[test]
fn a_reader_and_a_writer_wait_on_one_socket() {
    let bytes = pattern(24 << 20);
    let scenario = || {
        let ((near, far), mut received) = (pair(), vec![0; bytes.len()]);
        thread::scope(|scope| {
            scope.spawn(|| (&near).read_exact(&mut received).unwrap());
            scope.spawn(|| (&near).write_all(&bytes).unwrap());
            let_others_wait();
            io::copy(&mut (&far).take(bytes.len() as u64), &mut &far).unwrap();
        });
        assert!(received == bytes);
    };
    without_spares(scenario);
    everywhere(|_| scenario());
}

#[test]
fn several_accepters_share_a_listener_and_none_blocks_its_cpu() {
    const ACCEPTERS: usize = 8;
    const EACH: usize = 20;
    for builder in crate::support::both_ticks(2) {
        let scenario = || {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let greet = |listener: &TcpListener| {
                listener.incoming().take(EACH).for_each(|stream| stream.unwrap().write_all(b"hi").unwrap());
            };
            thread::scope(|scope| {
                for _ in 0..ACCEPTERS / 2 {
                    let clone = listener.try_clone().unwrap();
                    scope.spawn(move || greet(&clone));
                    scope.spawn(|| greet(&listener));
                }
                for _ in 0..ACCEPTERS * EACH {
                    let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
                    assert_eq!(io::read_to_string(stream).unwrap(), "hi");
                }
            });
        };
        with_runtime(builder.max_spares(0), |runtime| runtime.run(scenario));
    }
}

#[test]
fn a_burst_of_datagrams_reaches_every_receiver() {
    everywhere(|_| {
        let (near, far) = UnixDatagram::pair().unwrap();
        for _ in 0..50 {
            thread::scope(|scope| {
                let receivers = [(); 4].map(|()| scope.spawn(|| far.recv(&mut [0; 8]).unwrap()));
                thread::yield_now();
                (1..=4).for_each(|length| assert_eq!(near.send(&[0; 4][..length]).unwrap(), length));
                assert_eq!(receivers.map(|receiver| receiver.join().unwrap()).iter().sum::<usize>(), 10);
            });
        }
    });
}

#[test]
fn two_runtimes_and_an_os_thread_wait_on_one_socket() {
    let (builder, (mut near, far)) = (Runtime::builder().cpus(1).max_spares(0), pair());
    let (other, read) = (builder.clone().build().unwrap(), || (&far).read(&mut [0]).unwrap());
    with_runtime(builder, |runtime| {
        std::thread::scope(|scope| {
            let readers = [scope.spawn(|| runtime.run(read)), scope.spawn(|| other.run(read)), scope.spawn(read)];
            let_others_wait();
            near.write_all(b"abc").unwrap();
            assert_eq!(readers.map(|reader| reader.join().unwrap()), [1; 3]);
        });
    });
}

/// Has `reader` wait for a byte from `writer`.
fn pass_a_byte(mut reader: impl Read, mut writer: impl Write + Send) {
    thread::scope(|scope| {
        scope.spawn(move || writer.write_all(b"x").unwrap());
        assert_eq!(reader.read(&mut [0; 8]).unwrap(), 1);
    });
}

#[test]
fn a_socket_is_not_confused_with_the_last_that_had_its_number() {
    without_spares(|| {
        let mut survivors = Vec::new();
        for round in 0..60 {
            let (near, far) = UnixStream::pair().unwrap();
            // Not in every round, or a stale event could stand in for one that was lost.
            if round % 5 == 0 {
                survivors.iter().for_each(|(_, peer): &(_, UnixStream)| (&*peer).write_all(b"stale").unwrap());
            }
            pass_a_byte(&near, &far);
            if round % 3 == 0 {
                // A clone keeps the file, and so its events, alive under a number that is no longer its own.
                survivors.push((near.try_clone().unwrap(), far));
            }
            if round % 2 == 0 {
                // Outside the runtime, which therefore hears nothing of it.
                std::thread::spawn(|| drop(near)).join().unwrap();
            }
        }
    });
}

#[test]
fn a_socket_goes_to_std_and_back() {
    without_spares(|| {
        let (mut near, far) = pair();
        for outside in [false, true] {
            pass_a_byte(&near, &far);
            let convert = || std::net::TcpStream::from(near);
            let plain = if outside { std::thread::spawn(convert).join().unwrap() } else { convert() };
            // std's socket blocks, as it expects to.
            std::thread::scope(|scope| {
                let reader = scope.spawn(|| (&plain).read(&mut [0; 8]).unwrap());
                let_others_wait();
                (&far).write_all(b"xy").unwrap();
                assert_eq!(reader.join().unwrap(), 2);
            });
            near = plain.into();
        }
        pass_a_byte(&near, &far);
    });
}

#[test]
fn dropping_one_adapter_leaves_another_on_the_same_descriptor_working() {
    without_spares(|| {
        let (reader, mut writer) = io::pipe().unwrap();
        let (first, second) = (Pollable::new(&reader), Pollable::new(&reader));
        thread::scope(|scope| {
            let waiter = scope.spawn(|| (&first).read(&mut [0; 8]).unwrap());
            let_others_wait();
            second.set_read_timeout(Some(crate::MS)).unwrap();
            (&second).read(&mut [0]).unwrap_err();
            drop(second);
            let_others_wait();
            writer.write_all(b"x").unwrap();
            assert_eq!(waiter.join().unwrap(), 1);
        });
    });
}
