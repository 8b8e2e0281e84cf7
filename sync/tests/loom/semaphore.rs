//! The semaphore.

use crate::{A_WHILE, green, join_all, with};
use loom::{cell::Cell, thread};
use setpark_runtime::internal::model::{check, check_timed, staged};
use setpark_sync::Semaphore;
use std::{iter, rc::Rc};

pub fn permits_left(semaphore: &Semaphore) -> usize {
    iter::repeat_with(|| semaphore.try_wait()).take_while(|&took| took).count()
}

/// Has the threads that `spawn` starts queue for a permit. With `starving`, the first has lost one already.
pub fn contested<T>(semaphore: &Semaphore, starving: bool, spawn: impl FnOnce() -> T) -> T {
    staged(|| {
        let threads = spawn();
        thread::yield_now();
        if starving {
            semaphore.post();
            assert!(semaphore.try_wait());
            thread::yield_now();
        }
        threads
    })
}

#[test]
fn one_permit_excludes_and_carries_the_holders_writes() {
    fn add((semaphore, count): &(Semaphore, Cell<u32>)) {
        let _permit = semaphore.acquire();
        count.set(count.get() + 1);
    }
    check(3, || {
        let shared = Rc::new((Semaphore::new(1), Cell::new(0)));
        let other = green(&shared, add);
        (0..3).for_each(|_| add(&shared));
        other.join().unwrap();
        assert_eq!((shared.1.get(), permits_left(&shared.0)), (4, 1));
    });
}

#[test]
fn two_posts_release_two_waiters() {
    check(2, || {
        let semaphore = Rc::new(Semaphore::new(0));
        let waiters = [green(&semaphore, Semaphore::wait), thread::spawn(with(&semaphore, Semaphore::wait))];
        thread::yield_now();
        (0..2).for_each(|_| semaphore.post());
        join_all(waiters);
        assert_eq!(permits_left(&semaphore), 0);
    });
}

#[test]
fn racing_posts_lose_no_permit() {
    check(2, || {
        let semaphore = Rc::new(Semaphore::new(0));
        let posters = [green(&semaphore, Semaphore::post), green(&semaphore, Semaphore::post)];
        semaphore.wait();
        join_all(posters);
        assert_eq!(permits_left(&semaphore), 1);
    });
}

#[test]
fn posts_strand_nobody_behind_the_first_waiter() {
    for starving in [false, true] {
        check(3, move || {
            let semaphore = Rc::new(Semaphore::new(0));
            let waiters = contested(&semaphore, starving, || [(); 2].map(|()| green(&semaphore, Semaphore::wait)));
            (0..2).for_each(|_| semaphore.post());
            join_all(waiters);
            assert_eq!(permits_left(&semaphore), 0);
        });
    }
}

#[test]
fn a_permit_that_is_handed_over_as_time_runs_out_is_taken_or_left() {
    check_timed(4, || {
        let semaphore = Rc::new(Semaphore::new(0));
        let impatient = contested(&semaphore, true, || green(&semaphore, |semaphore| semaphore.wait_timeout(A_WHILE)));
        semaphore.post();
        assert_eq!(usize::from(impatient.join().unwrap()) + permits_left(&semaphore), 1);
    });
}

#[test]
fn a_waiter_that_gives_up_strands_nobody_behind_it() {
    for starving in [false, true] {
        check_timed(2, move || {
            let semaphore = Rc::new(Semaphore::new(0));
            let borrow = |semaphore: &Semaphore| _ = semaphore.wait_timeout(A_WHILE).then(|| semaphore.post());
            let spawn = || [green(&semaphore, borrow), green(&semaphore, |semaphore| drop(semaphore.acquire()))];
            let waiters = contested(&semaphore, starving, spawn);
            semaphore.post();
            // So that the woken thread can lose, and then find its time gone.
            if semaphore.try_wait() {
                thread::yield_now();
                semaphore.post();
            }
            join_all(waiters);
            assert_eq!(permits_left(&semaphore), 1);
        });
    }
}
