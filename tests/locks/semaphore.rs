//! `Semaphore`.

use crate::support::*;
use setpark::sync::{Semaphore, SpinLock};
use setpark::thread;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

fn drain(semaphore: &Semaphore) -> usize {
    (0..).take_while(|_| semaphore.try_wait()).count()
}

#[test]
fn it_admits_no_more_threads_than_it_has_permits() {
    everywhere(|_| {
        let (semaphore, inside) = (Semaphore::new(3), AtomicUsize::new(0));
        fan_mixed(10, |_| {
            for _ in 0..30 {
                let _permit = semaphore.acquire();
                assert!(inside.fetch_add(1, SeqCst) < 3);
                thread::sleep(Duration::from_micros(10));
                inside.fetch_sub(1, SeqCst);
            }
        });
        assert_eq!(drain(&semaphore), 3);
    });
}

#[test]
fn a_burst_of_posts_wakes_as_many_waiters() {
    everywhere(|_| {
        let (semaphore, arrived) = (Semaphore::new(0), AtomicUsize::new(0));
        fan(201, |_| {
            if arrived.fetch_add(1, SeqCst) < 200 {
                return semaphore.wait();
            }
            // Posting never parks, so it is allowed here.
            let lock = SpinLock::new(());
            let _held = lock.lock();
            (0..205).for_each(|_| semaphore.post());
        });
        assert_eq!(drain(&semaphore), 5);
    });
}

#[test]
fn a_timed_wait_takes_a_permit_or_gives_up() {
    green_and_os(|| {
        let (semaphore, start) = (Semaphore::new(1), Instant::now());
        assert!(semaphore.wait_timeout(Duration::ZERO) && !semaphore.wait_timeout(Duration::ZERO));
        assert!(!semaphore.wait_timeout(2 * MS) && start.elapsed() >= 2 * MS);
        thread::scope(|scope| {
            scope.spawn(|| (thread::sleep(MS), semaphore.post()));
            assert!(semaphore.wait_timeout(Duration::MAX));
        });
        assert_eq!(drain(&semaphore), 0);
    });
}

#[test]
fn green_and_os_threads_signal_each_other() {
    everywhere(|_| {
        let (turns, count) = ([Semaphore::new(1), Semaphore::new(0)], AtomicUsize::new(0));
        fan_mixed(2, |me| {
            for round in 0..100 {
                turns[me].wait();
                assert_eq!(count.fetch_add(1, SeqCst), 2 * round + me);
                turns[1 - me].post();
            }
        });
    });
}

#[test]
fn a_panic_gives_an_acquired_permit_back() {
    let semaphore = Semaphore::new(1);
    panic_of(|| (semaphore.acquire(), fail()));
    assert_eq!(drain(&semaphore), 1);
}

#[test]
fn too_many_permits_panic_and_lose_none() {
    assert_mentions(&panic_of(|| Semaphore::new(usize::MAX)), &["MAX_PERMITS"]);
    let full = Semaphore::new(Semaphore::MAX_PERMITS);
    assert_mentions(&panic_of(|| full.post()), &["MAX_PERMITS"]);
    assert_mentions(&format!("{full:?}"), &[&Semaphore::MAX_PERMITS.to_string()]);
}

#[test]
fn it_may_be_borrowed_across_a_caught_panic() {
    let semaphore = Semaphore::new(0);
    std::panic::catch_unwind(|| semaphore.post()).unwrap();
    assert!(semaphore.try_wait());
}
