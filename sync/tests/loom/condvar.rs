//! The condition variable.

use crate::{A_WHILE, green, join_all, with};
use loom::thread;
use setpark_runtime::internal::model::{check, check_timed, staged};
use setpark_sync::{Condvar, Mutex};
use std::rc::Rc;

#[derive(Default)]
struct Shelf {
    items: Mutex<u32>,
    stocked: Condvar,
}

impl Shelf {
    fn take(&self) {
        *self.stocked.wait_while(self.items.lock().unwrap(), |items| *items == 0).unwrap() -= 1;
    }

    /// Notifies with the mutex unlocked, which is the harder case.
    fn put(&self) {
        *self.items.lock().unwrap() += 1;
        self.stocked.notify_one();
    }
}

#[test]
fn a_notification_cannot_fall_between_the_test_and_the_wait() {
    check(4, || {
        let shelf = Rc::new(Shelf::default());
        let taker = green(&shelf, Shelf::take);
        shelf.put();
        taker.join().unwrap();
    });
}

#[test]
fn notify_all_reaches_green_and_os_threads() {
    check(2, || {
        let shelf = Rc::new(Shelf::default());
        let takers = [green(&shelf, Shelf::take), thread::spawn(with(&shelf, Shelf::take))];
        thread::yield_now();
        *shelf.items.lock().unwrap() = 2;
        shelf.stocked.notify_all();
        join_all(takers);
    });
}

#[test]
fn a_waiter_that_reports_a_timeout_has_used_up_no_notification() {
    check_timed(3, || {
        let shelf = Rc::new(Shelf::default());
        // It wants no item, so it passes on any notification that it knows it got.
        let relay = |shelf: &Shelf| {
            if !shelf.stocked.wait_timeout(shelf.items.lock().unwrap(), A_WHILE).unwrap().1.timed_out() {
                shelf.stocked.notify_one();
            }
        };
        let waiters = staged(|| {
            let waiters = [green(&shelf, relay), green(&shelf, Shelf::take)];
            thread::yield_now();
            waiters
        });
        shelf.put();
        join_all(waiters);
    });
}

#[test]
fn a_timed_wait_reports_a_timeout_only_while_its_condition_holds() {
    check_timed(3, || {
        let shelf = Rc::new(Shelf::default());
        let putter = green(&shelf, Shelf::put);
        let (items, result) =
            shelf.stocked.wait_timeout_while(shelf.items.lock().unwrap(), A_WHILE, |n| *n == 0).unwrap();
        assert_eq!(result.timed_out(), *items == 0);
        drop(items);
        putter.join().unwrap();
    });
}
