//! The guarded wait queue.

use crate::support::*;
use setpark::park::WaitQueue;
use setpark::{interrupt, thread};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

#[test]
fn the_guard_masks_and_excludes() {
    everywhere(|_| {
        let queue = WaitQueue::new(AtomicUsize::new(0));
        fan_mixed(6, |_| {
            (0..500).for_each(|_| racy_increment(&queue.lock(), || assert!(interrupt::is_disabled())));
            assert!(!interrupt::is_disabled());
        });
        assert_eq!(queue.lock().load(SeqCst), 3000);
    });
}

#[test]
fn a_wake_with_no_waiter_is_not_remembered() {
    green_and_os(|| {
        let (queue, start) = (WaitQueue::new(()), Instant::now());
        assert!(!queue.lock().wake_one());
        assert_eq!(queue.lock().wake_all(), 0);
        assert!(!queue.lock().wait_timeout(2 * MS));
        assert!(start.elapsed() >= 2 * MS && queue.lock().is_empty());
    });
}

#[test]
fn waiters_wake_in_order_of_arrival_and_skip_one_that_left() {
    everywhere(|_| {
        let queue = &WaitQueue::new(Vec::new());
        thread::scope(|scope| {
            for index in 0..6 {
                scope.spawn(move || {
                    queue.lock().wait();
                    queue.lock().push(index);
                });
                yield_until(|| queue.lock().len() == index + 1);
                assert!(!queue.lock().wait_timeout(Duration::from_micros(10)));
            }
            for woken in 1..=6 {
                assert!(queue.lock().wake_one());
                yield_until(|| Vec::len(&queue.lock()) == woken);
            }
        });
        assert_eq!(*queue.lock(), [0, 1, 2, 3, 4, 5]);
    });
}

#[test]
fn wake_all_wakes_green_and_os_threads_from_endless_timeouts() {
    everywhere(|_| {
        let queue = WaitQueue::new(());
        fan_mixed(11, |index| {
            if index == 0 {
                yield_until(|| queue.lock().len() == 10);
                assert_eq!(queue.lock().wake_all(), 10);
            } else {
                assert!(queue.lock().wait_timeout(Duration::MAX));
            }
        });
    });
}

#[test]
fn no_wake_is_spent_on_a_waiter_that_times_out() {
    everywhere(|_| {
        let (queue, left) = (WaitQueue::new(()), AtomicUsize::new(6));
        let (sent, received) = (AtomicUsize::new(0), AtomicUsize::new(0));
        fan_mixed(7, |index| {
            while index == 0 && left.load(SeqCst) > 0 {
                sent.fetch_add(queue.lock().wake_one().into(), SeqCst);
                thread::sleep(Duration::from_micros(10));
            }
            if index != 0 {
                let woken = (0..100).filter(|&micros| queue.lock().wait_timeout(Duration::from_micros(micros)));
                received.fetch_add(woken.count(), SeqCst);
                left.fetch_sub(1, SeqCst);
            }
        });
        assert_eq!(sent.into_inner(), received.into_inner());
    });
}

#[test]
fn the_guard_hides_no_common_method_of_its_value() {
    let queue = WaitQueue::new(vec![7]);
    let mut numbers = queue.lock();
    numbers.insert(0, 6);
    assert_eq!((numbers.first().copied(), numbers.remove(1), numbers.iter().count()), (Some(6), 7, 1));
}
