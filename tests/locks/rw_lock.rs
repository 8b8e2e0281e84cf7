//! `RwLock`.

use crate::support::*;
use setpark::sync::{Barrier, RwLock, RwLockWriteGuard, Semaphore, TryLockError};
use setpark::thread::{self, Priority::Low, Priority::Normal};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

#[test]
fn readers_never_see_half_a_write() {
    everywhere(|_| {
        let pair = RwLock::new((0, 0));
        let work = |me: u32| {
            for round in 0..500 {
                if (me + round).is_multiple_of(5) {
                    let mut pair = pair.write().unwrap();
                    pair.0 += 1;
                    thread::yield_now();
                    pair.1 += 1;
                } else {
                    let pair = pair.read().unwrap();
                    let first = pair.0;
                    thread::yield_now();
                    assert_eq!(first, pair.1);
                }
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| work(0));
            thread::scope(|scope| (1..10).for_each(|me| _ = scope.spawn(move || work(me))));
        });
        assert_eq!(*pair.read().unwrap(), (1000, 1000));
    });
}

#[test]
fn neither_side_starves() {
    for (crowd_writes, priority) in [(false, Normal), (true, Normal), (false, Low), (true, Low)] {
        everywhere(|_| {
            let (lock, done, busy) = (RwLock::new(()), AtomicBool::new(false), Semaphore::new(0));
            let hold = |write: bool| {
                let _guards = (write.then(|| lock.write()), (!write).then(|| lock.read()));
                busy.post();
                thread::yield_now();
            };
            thread::scope(|scope| {
                for _ in 0..8 {
                    scope.spawn(|| {
                        while !done.load(SeqCst) {
                            hold(crowd_writes);
                        }
                    });
                }
                (0..100).for_each(|_| busy.wait());
                thread::current().set_priority(priority);
                (0..if priority == Low { 1 } else { 10 }).for_each(|_| hold(!crowd_writes));
                assert!(!done.swap(true, SeqCst));
            });
        });
    }
}

#[test]
fn a_waiting_writer_keeps_readers_out_until_it_gives_up() {
    in_order(|| {
        let lock = RwLock::new(7);
        let first = lock.read().unwrap();
        thread::scope(|scope| {
            let writer = scope.spawn(|| matches!(lock.write_timeout(20 * MS), Err(TryLockError::WouldBlock)));
            thread::yield_now();
            assert!(lock.try_read().is_err());
            assert_eq!(*lock.read_timeout(Duration::MAX).unwrap(), *first);
            assert!(writer.join().unwrap());
        });
        assert!(lock.try_read().is_ok());
    });
}

#[test]
fn a_downgrade_admits_readers_and_no_writer() {
    in_order(|| {
        let lock = RwLock::new(0);
        thread::scope(|scope| {
            let mut writing = lock.write().unwrap();
            let reader = scope.spawn(|| *lock.read().unwrap());
            scope.spawn(|| *lock.write().unwrap() = 2);
            let_others_park();
            *writing = 1;
            let reading = RwLockWriteGuard::downgrade(writing);
            assert_eq!(reader.join().unwrap(), 1);
            let_others_park();
            assert_eq!(*reading, 1);
        });
        assert_eq!(lock.into_inner().unwrap(), 2);
    });
}

#[test]
fn waiting_readers_go_in_together_though_writers_came_between_them() {
    const READERS: usize = 50;
    in_order(|| {
        let (lock, all_in) = (RwLock::new(0), Barrier::new(READERS + 1));
        thread::scope(|scope| {
            let writing = lock.write().unwrap();
            for _ in 0..READERS {
                scope.spawn(|| lock.read().map(|_reading| all_in.wait()).is_ok());
                thread::yield_now();
                scope.spawn(|| *lock.write().unwrap() += 1);
                thread::yield_now();
            }
            let _reading = RwLockWriteGuard::downgrade(writing);
            all_in.wait();
        });
        assert_eq!(lock.into_inner().unwrap(), READERS);
    });
}

#[test]
fn a_reader_cannot_cut_in_between_writers_while_others_wait() {
    in_order(|| {
        let lock = RwLock::new(());
        thread::scope(|scope| {
            let writing = lock.write().unwrap();
            scope.spawn(|| drop(lock.write()));
            let_others_park();
            scope.spawn(|| drop(lock.read()));
            let_others_park();
            drop(writing);
            assert!(lock.try_read().is_err() && lock.try_write().is_ok());
        });
    });
}

#[test]
fn the_writer_may_not_lock_again() {
    let lock = RwLock::new(());
    let _writing = lock.write();
    assert!(panic_of(|| lock.read()).contains("already holds the RwLock"));
    assert!(panic_of(|| lock.write()).contains("already holds the RwLock"));
}
