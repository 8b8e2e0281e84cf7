//! `thread::scope`.

use crate::support::*;
use setpark::thread;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[test]
fn scoped_threads_borrow_from_a_green_or_an_os_thread() {
    green_and_os(|| {
        let mut squares = [0; 200];
        let returned = thread::scope(|scope| {
            for (n, square) in squares.iter_mut().enumerate() {
                scope.spawn(move || *square = n * n);
            }
            "returned"
        });
        assert_eq!((returned, squares), ("returned", std::array::from_fn(|n| n * n)));
    });
}

#[test]
fn a_scope_waits_for_threads_that_its_threads_spawn() {
    fn chain<'scope>(scope: &'scope thread::Scope<'scope, '_>, left: &'scope AtomicUsize) {
        if left.fetch_sub(1, SeqCst) > 1 {
            scope.spawn(move || chain(scope, left));
        }
    }
    everywhere(|_| {
        let left = AtomicUsize::new(500);
        thread::scope(|scope| chain(scope, &left));
        assert_eq!(left.into_inner(), 0);
    });
}

#[test]
fn scopes_nest() {
    everywhere(|_| {
        let sum = AtomicUsize::new(0);
        fan(10, |tens| fan(10, |ones| _ = sum.fetch_add(10 * tens + ones, SeqCst)));
        assert_eq!(sum.into_inner(), 4950);
    });
}

#[test]
fn an_unjoined_result_is_dropped_before_the_scope_ends() {
    everywhere(|_| {
        let dropped = AtomicUsize::new(0);
        let slowly = || {
            thread::sleep(MS);
            dropped.fetch_add(1, SeqCst);
        };
        thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| OnDrop(slowly))));
        assert_eq!(dropped.into_inner(), 4);
    });
}

#[test]
fn an_unjoined_panic_reaches_the_scope_and_a_joined_one_does_not() {
    everywhere(|_| {
        assert_eq!(panic_of(|| fan(3, |_| fail())), "a scoped thread panicked");
        let joined = thread::scope(|scope| scope.spawn(fail).join().unwrap_err());
        assert_eq!(message_of(&*joined), "on purpose");
    });
}

#[test]
fn a_scope_that_panics_waits_for_its_threads_first() {
    everywhere(|_| {
        let ended = AtomicUsize::new(0);
        let message = panic_of(|| {
            thread::scope(|scope| {
                scope.spawn(|| {
                    thread::sleep(2 * MS);
                    ended.fetch_add(1, SeqCst);
                });
                std::panic::resume_unwind(Box::new("the scope's own"))
            })
        });
        assert_eq!((&*message, ended.into_inner()), ("the scope's own", 1));
    });
}

#[test]
fn a_refused_spawn_drops_its_closure_and_lets_the_scope_end() {
    everywhere(|_| {
        let dropped = AtomicUsize::new(0);
        thread::scope(|scope| {
            let owned = OnDrop(|| _ = dropped.fetch_add(1, SeqCst));
            assert!(thread::Builder::new().stack_size(usize::MAX).spawn_scoped(scope, || drop(owned)).is_err());
            assert_eq!(dropped.load(SeqCst), 1);
        });
    });
}
