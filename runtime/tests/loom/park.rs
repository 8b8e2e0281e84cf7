//! `setpark`, `park` and `unpark`.

use crate::{A_WHILE, as_both_kinds};
use loom::{cell::Cell, thread};
use setpark_runtime::park::setpark;
use std::rc::Rc;

#[test]
fn an_unpark_after_setpark_is_never_lost_and_carries_its_writes() {
    as_both_kinds(4, || {
        let ((parker, unparker), data) = (setpark(), Rc::new(Cell::new(0)));
        let written = data.clone();
        let waker = thread::spawn(move || {
            written.set(7);
            unparker.unpark()
        });
        parker.park();
        assert_eq!(data.get(), 7);
        assert!(waker.join().unwrap());
    });
}

#[test]
fn a_timeout_and_an_unpark_agree_on_which_came_first() {
    as_both_kinds(4, || {
        let (parker, unparker) = setpark();
        let waker = thread::spawn(move || unparker.unpark());
        let woken = parker.park_timeout(A_WHILE);
        assert_eq!(woken, waker.join().unwrap());
    });
}

#[test]
fn a_late_unpark_does_not_end_the_next_wait() {
    as_both_kinds(4, || {
        let (parker, unparker) = setpark();
        let waker = thread::spawn(move || unparker.unpark());
        parker.park_timeout(A_WHILE);
        assert!(!setpark().0.park_timeout(A_WHILE));
        waker.join().unwrap();
    });
}

#[test]
fn of_two_unparks_exactly_one_wakes() {
    as_both_kinds(3, || {
        let (parker, unparker) = setpark();
        let wakers = [unparker.clone(), unparker].map(|unparker| thread::spawn(move || unparker.unpark()));
        parker.park();
        let [first, second] = wakers.map(|waker| waker.join().unwrap());
        assert_ne!(first, second);
    });
}

#[test]
fn an_unpark_of_a_dropped_wait_does_not_end_the_next() {
    as_both_kinds(4, || {
        let (parker, unparker) = setpark();
        let waker = thread::spawn(move || unparker.unpark());
        drop(parker);
        assert!(!setpark().0.park_timeout(A_WHILE));
        waker.join().unwrap();
    });
}
