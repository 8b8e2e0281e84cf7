//! `setpark`, `park` and `unpark`.

use crate::support::*;
use setpark::park::{Unparker, setpark};
use setpark::sync::SpinLock;
use setpark::thread;
use std::collections::VecDeque;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

#[test]
fn an_unpark_before_park_is_kept_and_only_the_first_counts() {
    green_and_os(|| {
        let (parker, unparker) = setpark();
        assert!(unparker.unpark());
        assert!(!unparker.clone().unpark());
        assert!(parker.park_timeout(Duration::ZERO));
    });
}

#[test]
fn a_wait_that_nobody_ends_times_out() {
    green_and_os(|| {
        for time in [Duration::ZERO, 2 * MS] {
            let (start, (parker, unparker)) = (Instant::now(), setpark());
            assert!(!parker.park_timeout(time));
            assert!(start.elapsed() >= time);
            assert!(!unparker.unpark());
        }
    });
}

#[test]
fn an_endless_timeout_waits_for_the_unpark() {
    green_and_os(|| {
        let (parker, unparker) = setpark();
        let waker = thread::spawn(move || (thread::sleep(2 * MS), unparker.unpark()).1);
        assert!(parker.park_timeout(Duration::MAX));
        assert!(waker.join().unwrap());
    });
}

#[test]
fn an_old_unparker_cannot_wake_a_later_wait() {
    green_and_os(|| {
        let (_, dropped) = setpark();
        let (parker, used) = setpark();
        used.unpark();
        parker.park();
        let of_an_ended_thread = thread::spawn(|| setpark().1).join().unwrap();
        let (parker, _) = setpark();
        assert!([dropped, used, of_an_ended_thread].iter().all(|old| !old.unpark()));
        assert!(!parker.park_timeout(MS));
    });
}

#[test]
fn waits_nest_and_each_has_its_own_outcome() {
    green_and_os(|| {
        let waits: Vec<_> = (0..10).map(|_| setpark()).collect();
        waits.iter().step_by(2).for_each(|(_, unparker)| assert!(unparker.unpark()));
        thread::sleep(MS);
        for (index, (parker, _)) in waits.into_iter().enumerate() {
            assert_eq!(parker.park_timeout(Duration::ZERO), index % 2 == 0);
        }
    });
}

#[test]
fn both_ends_agree_on_a_race_between_unpark_and_the_timeout() {
    green_and_os(|| {
        for round in 0..100 {
            let (parker, unparker) = setpark();
            let rivals = [unparker.clone(), unparker].map(|end| {
                thread::spawn(move || (thread::sleep(Duration::from_micros(50)), usize::from(end.unpark())).1)
            });
            let woken = parker.park_timeout(Duration::from_micros(round * 2));
            assert_eq!(rivals.map(|rival| rival.join().unwrap()).iter().sum::<usize>(), usize::from(woken));
        }
    });
}

#[test]
fn a_lock_built_on_setpark_excludes_green_and_os_threads() {
    everywhere(|_| {
        // `None` while the lock is free.
        let (queue, count) = (SpinLock::new(None::<VecDeque<Unparker>>), AtomicUsize::new(0));
        let lock = || {
            let mut guard = queue.lock();
            let Some(waiters) = &mut *guard else { return *guard = Some(VecDeque::new()) };
            let (parker, unparker) = setpark();
            waiters.push_back(unparker);
            drop(guard);
            parker.park();
        };
        let unlock = || {
            let mut guard = queue.lock();
            match guard.as_mut().unwrap().pop_front() {
                Some(next) => assert!(next.unpark()),
                None => *guard = None,
            }
        };
        fan_mixed(6, |_| {
            for _ in 0..40 {
                lock();
                racy_increment(&count, || thread::sleep(Duration::from_micros(1)));
                unlock();
            }
        });
        assert_eq!(count.into_inner(), 240);
    });
}
