//! What a dump says of a wait must be so, however busy the program is.

use crate::await_state;
use crate::support::on_cpus;
use setpark::debug::{self, Reason, State};
use setpark::net::unix::UnixDatagram;
use setpark::sync::Mutex;
use setpark::sync::atomic::{AtomicBool, Ordering::Relaxed};
use setpark::thread;

#[test]
fn no_lock_is_said_to_be_abandoned_while_its_holders_come_and_go() {
    // In a process of its own, as other tests do abandon locks.
    crate::isolated(|| {
        on_cpus(2, || {
            let (lock, done) = (Mutex::new(()), AtomicBool::new(false));
            let hold = || lock.lock().map(|_held| thread::yield_now()).unwrap();
            let dumps: Vec<_> = thread::scope(|scope| {
                for _ in 0..4 {
                    scope.spawn(|| {
                        while !done.load(Relaxed) {
                            thread::scope(|inner| drop(inner.spawn(hold)));
                        }
                    });
                }
                let holder_is_missing = |dump: &debug::Dump| {
                    let waits = dump.threads().iter().filter_map(|thread| thread.waits_for.as_ref());
                    let mut holders = waits.filter(|wait| wait.reason == Reason::Mutex).filter_map(|wait| wait.holder);
                    holders.any(|holder| dump.thread(holder).is_none())
                };
                let dumps = (0..2000).map(|_| debug::dump()).filter(holder_is_missing).take(3).collect();
                done.store(true, Relaxed);
                dumps
            });
            for text in dumps.iter().map(ToString::to_string) {
                assert!(!text.contains("has ended"), "{text}");
            }
        });
    });
}

#[test]
fn a_wait_for_room_at_a_unix_peer_is_named() {
    on_cpus(1, || {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let (receiver, sender) = (UnixDatagram::bind(&path).unwrap(), UnixDatagram::unbound().unwrap());
        let send_all = move || while sender.send_to(b"x", &path).is_ok() {};
        // Outside a cancel scope the first such sender waits in the kernel, and is not parked.
        let sending = thread::spawn(|| setpark::cancel::timeout(crate::support::DEADLINE, send_all).unwrap());
        let wait = await_state(sending.thread().id(), State::Parked).waits_for;
        drop(receiver);
        sending.join().unwrap();
        assert_eq!(wait.map(|wait| wait.reason), Some(Reason::Socket));
    });
}
