//! loom models of `setpark`, `park` and `unpark`.
#![cfg(loom)]

use loom::{cell::Cell, thread};
use setpark_runtime::internal::model::{check, turn_green};
use setpark_runtime::park::setpark;
use std::{rc::Rc, time::Duration};

/// Runs `model` with the main thread as an OS thread, and again as a green one.
fn as_both_kinds(model: fn()) {
    check(3, model);
    check(3, move || {
        turn_green();
        model();
    });
}

#[test]
fn an_unpark_after_setpark_is_never_lost_and_carries_its_writes() {
    as_both_kinds(|| {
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
    as_both_kinds(|| {
        let (parker, unparker) = setpark();
        let waker = thread::spawn(move || unparker.unpark());
        let woken = parker.park_timeout(Duration::from_secs(1));
        assert_eq!(woken, waker.join().unwrap());
    });
}

#[test]
fn a_late_unpark_does_not_end_the_next_wait() {
    as_both_kinds(|| {
        let (parker, unparker) = setpark();
        let waker = thread::spawn(move || unparker.unpark());
        parker.park_timeout(Duration::from_secs(1));
        assert!(!setpark().0.park_timeout(Duration::from_secs(1)));
        waker.join().unwrap();
    });
}
