//! Virtual time, seeded randomness, and loops that wait.

use crate::{bugs, found, passes};
use setpark::cancel;
use setpark::sim::{Explorer, FailureKind};
use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::time::{Duration, Instant, SystemTime};
use std::{hint, thread};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn every_kind_of_timed_wait_takes_exactly_its_virtual_time() {
    let waits: [fn(); 9] = [
        || thread::sleep(HOUR),
        || thread::park_timeout(HOUR),
        || drop(Condvar::new().wait_timeout(Mutex::new(()).lock().unwrap(), HOUR)),
        || assert!(mpsc::channel::<()>().1.recv_timeout(HOUR).is_err()),
        || setpark::thread::sleep(HOUR),
        || assert!(!setpark::sync::Semaphore::new(0).wait_timeout(HOUR)),
        || assert!(parking_lot::Condvar::new().wait_for(&mut parking_lot::Mutex::new(()).lock(), HOUR).timed_out()),
        || assert!(cancel::timeout(HOUR, || cancel::sleep(2 * HOUR)).is_err()),
        || assert!(cancel::deadline(Instant::now() + HOUR, || cancel::sleep(Duration::MAX)).is_err()),
    ];
    passes(move || {
        for (index, wait) in waits.into_iter().enumerate() {
            let (start, day) = (Instant::now(), SystemTime::now());
            wait();
            assert_eq!([start.elapsed(), day.elapsed().unwrap()], [HOUR; 2], "wait {index}");
        }
    });
}

#[test]
fn sleepers_wake_in_the_order_of_their_deadlines_and_equal_ones_race() {
    let orders = Arc::new(Mutex::new(BTreeSet::new()));
    let seen = Arc::clone(&orders);
    let test = move || {
        let order = &Mutex::new(String::new());
        thread::scope(|scope| {
            for (name, hours) in [('c', 2), ('a', 1), ('b', 1)] {
                scope.spawn(move || {
                    thread::sleep(hours * HOUR);
                    order.lock().unwrap().push(name);
                });
            }
        });
        seen.lock().unwrap().insert(order.lock().unwrap().clone());
    };
    Explorer::new().schedules(200).run(test).unwrap();
    assert_eq!(Vec::from_iter(orders.lock().unwrap().iter()), ["abc", "bac"]);
}

#[test]
fn a_loop_that_spins_or_yields_outlasts_a_sleeper() {
    for pause in [hint::spin_loop, thread::yield_now, setpark::thread::yield_now] {
        let test = move || {
            let done = AtomicBool::new(false);
            thread::scope(|scope| {
                scope.spawn(|| {
                    thread::sleep(HOUR);
                    done.store(true, SeqCst);
                });
                while !done.load(SeqCst) {
                    pause();
                }
            });
        };
        Explorer::new().schedules(3).run(test).unwrap();
    }
}

#[test]
fn a_loop_that_watches_the_clock_ends() {
    let test = || {
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(1) {}
    };
    Explorer::new().schedules(2).run(test).unwrap();
}

#[test]
fn work_does_not_run_into_a_generous_timeout() {
    let test = || {
        let ((sender, receiver), count) = (mpsc::channel(), Arc::new(AtomicU64::new(0)));
        thread::spawn(move || sender.send((0..20_000).map(|_| count.fetch_add(1, SeqCst)).max()));
        assert_eq!(receiver.recv_timeout(Duration::from_secs(1)), Ok(Some(19_999)));
    };
    Explorer::new().schedules(2).run(test).unwrap();
}

#[test]
fn a_loop_that_touches_no_memory_is_a_livelock() {
    let test = || loop {
        hint::spin_loop();
    };
    let failure = found(Explorer::new().max_steps(5000), FailureKind::Livelock, test);
    assert!(failure.to_string().contains("\"main\"  is still running"), "{failure}");
}

#[test]
fn at_waits_only_spins_still_end_and_a_bug_at_a_wait_is_found() {
    let explorer = Explorer::new().waits_only(true);
    let test = || {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| done.store(true, SeqCst));
            while !done.load(SeqCst) {
                hint::spin_loop();
            }
        });
    };
    let report = explorer.clone().schedules(4).run(test).unwrap();
    assert!(report.to_string().contains("at waits only"), "{report}");
    let failure = found(explorer, FailureKind::Panic, || bugs::if_for_while(false));
    assert!(failure.to_string().contains("at waits only"), "{failure}");
}

#[test]
fn the_order_of_a_hash_set_follows_the_seed() {
    let order_under = |seed| {
        let (sender, orders) = mpsc::channel();
        let test = move || sender.send(Vec::from_iter(HashSet::<u8>::from_iter(0..50))).unwrap();
        setpark::sim::replay(seed, test).unwrap();
        orders.try_iter().last().unwrap()
    };
    assert_eq!(order_under(5), order_under(5));
    assert_ne!(order_under(5), order_under(6));
}
