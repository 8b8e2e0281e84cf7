use crate::support::{everywhere, within_deadline};
use setpark::sync::classic::Peterson;
use setpark::thread;
use std::mem;

#[test]
fn loses_no_update() {
    everywhere(|_| {
        let mut count = Peterson::new(0);
        thread::scope(|scope| {
            for mut handle in count.handles() {
                scope.spawn(move || {
                    for _ in 0..10 {
                        let mut guard = handle.lock();
                        let seen = *guard;
                        thread::yield_now();
                        *guard = seen + 1;
                    }
                });
            }
        });
        assert_eq!(count.into_inner(), 20);
    });
}

#[test]
fn a_side_that_leaks_its_guard_and_locks_again_still_excludes_the_other() {
    everywhere(|_| {
        let mut log = Peterson::new(Vec::new());
        let [mut leaker, mut other] = log.handles();
        let write = |log: &mut Vec<char>, letter| {
            log.push(letter);
            thread::yield_now();
            log.push(letter);
        };
        mem::forget(leaker.lock());
        thread::scope(|scope| {
            scope.spawn(|| write(&mut other.lock(), 'o'));
            write(&mut leaker.lock(), 'l');
        });
        let log = String::from_iter(log.into_inner());
        assert!(log == "lloo" || log == "ooll", "{log}");
    });
}

#[test]
fn new_handles_find_it_free_after_a_leak() {
    within_deadline("a leaked guard", || {
        let mut lock = Peterson::new(7);
        mem::forget(lock.handles()[0].lock());
        assert_eq!(*lock.handles()[1].lock(), 7);
    });
}
