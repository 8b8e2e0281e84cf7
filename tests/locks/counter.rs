//! `Counter`.

use crate::support::*;
use setpark::{sync::Counter, thread};

#[test]
fn nothing_is_lost_and_the_cheap_read_is_near() {
    everywhere(|_| {
        for threshold in [0, 1, 100, u64::MAX] {
            let counter = Counter::new(threshold);
            thread::scope(|scope| {
                for amount in [3, 3, 3, -1] {
                    let counter = &counter;
                    scope.spawn(move || (0..5001).for_each(|_| counter.add(amount)));
                }
            });
            assert_eq!(counter.exact(), 8 * 5001);
            assert!(counter.approximate().abs_diff(8 * 5001) <= counter.max_error());
            assert_eq!(counter.max_error() == 0, threshold <= 1);
        }
    });
}

#[test]
fn an_exact_read_is_of_one_instant() {
    everywhere(|_| {
        let counter = Counter::new(2);
        thread::scope(|scope| {
            let adder = || [1, -1].repeat(10_000).into_iter().for_each(|amount| counter.add(amount));
            let adders = [(); 3].map(|()| scope.spawn(adder));
            while !adders.iter().all(thread::ScopedJoinHandle::is_finished) {
                assert!((0..=3).contains(&counter.exact()));
            }
        });
    });
}

#[test]
fn the_count_wraps() {
    let counter = Counter::new(u64::MAX);
    [i64::MAX, 1].into_iter().for_each(|amount| counter.add(amount));
    assert_eq!(counter.exact(), i64::MIN);
}
