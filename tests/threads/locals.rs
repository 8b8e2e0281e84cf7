//! Each thread has its own thread-locals, and their destructors run when it ends.

use crate::support::*;
use setpark::thread;
use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

type Farewell = RefCell<Option<OnDrop<Box<dyn FnMut()>>>>;

thread_local! {
    static FIRST: Farewell = const { RefCell::new(None) };
    static SECOND: Farewell = const { RefCell::new(None) };
}

fn at_exit(key: &'static thread::LocalKey<Farewell>, f: impl FnMut() + 'static) {
    assert!(key.replace(Some(OnDrop(Box::new(f)))).is_none(), "an earlier thread's value is still here");
}

#[test]
fn every_thread_starts_with_fresh_values_and_keeps_its_own() {
    thread_local! {
        static ZEROED: Cell<[usize; 32]> = const { Cell::new([0; 32]) };
        static PRESET: Cell<usize> = const { Cell::new(77) };
        static LAZY: RefCell<String> = RefCell::new("fresh".into());
    }
    everywhere(|_| {
        // The later rounds reuse the stacks of the first.
        for _ in 0..5 {
            fan(50, |me| {
                assert_eq!((ZEROED.replace([me; 32]), PRESET.replace(me)), ([0; 32], 77));
                assert_eq!(LAZY.replace(me.to_string()), "fresh");
                thread::yield_now();
                assert_eq!((ZEROED.get(), PRESET.get(), LAZY.take()), ([me; 32], me, me.to_string()));
            });
        }
    });
}

#[test]
fn errno_is_the_threads_own() {
    everywhere(|_| {
        fan(20, |me| {
            // SAFETY: the pointer is to the caller's own `errno`.
            unsafe { *libc::__errno_location() = 1000 + me as i32 };
            thread::yield_now();
            thread::sleep(MS);
            assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(1000 + me as i32));
        })
    });
}

#[test]
fn std_sees_a_different_thread_in_each() {
    everywhere(|_| {
        let ids: HashSet<_> = (0..100).map(|_| thread::spawn(|| std::thread::current().id()).join().unwrap()).collect();
        assert_eq!(ids.len(), 100);
    });
}

#[test]
fn destructors_have_run_by_the_time_join_returns_even_after_a_panic() {
    everywhere(|_| {
        let drops = Arc::new(AtomicUsize::new(0));
        for round in 1..=6 {
            let theirs = drops.clone();
            let thread = thread::spawn(move || {
                at_exit(&FIRST, move || {
                    thread::sleep(MS / 2);
                    theirs.fetch_add(1, SeqCst);
                });
                if round == 3 {
                    fail()
                }
            });
            assert_eq!((thread.join().is_err(), drops.load(SeqCst)), (round == 3, round));
        }
    });
}

#[test]
fn a_destructor_may_set_another_local_and_spawn_a_thread() {
    everywhere(|_| {
        let (tell, told) = std::sync::mpsc::channel();
        let thread = thread::spawn(move || {
            at_exit(&FIRST, move || {
                let tell = tell.clone();
                at_exit(&SECOND, move || {
                    tell.send((thread::current().id(), thread::spawn(|| 7).join().unwrap())).unwrap();
                });
            });
        });
        let id = thread.thread().id();
        thread.join().unwrap();
        assert_eq!(told.try_recv(), Ok((id, 7)));
    });
}

#[test]
fn a_pthread_keys_destructor_runs_for_each_thread() {
    extern "C" fn add_one(total: *mut libc::c_void) {
        // SAFETY: each value is a pointer to the count below, which outlives the threads.
        unsafe { &*total.cast::<AtomicUsize>() }.fetch_add(1, SeqCst);
    }
    let mut key = 0;
    // SAFETY: `key` is writable.
    assert_eq!(unsafe { libc::pthread_key_create(&mut key, Some(add_one)) }, 0);
    everywhere(|_| {
        let total = AtomicUsize::new(0);
        // SAFETY: the key exists.
        let set = || unsafe {
            assert!(libc::pthread_getspecific(key).is_null());
            assert_eq!(libc::pthread_setspecific(key, (&raw const total).cast()), 0);
        };
        thread::scope(|scope| (0..50).for_each(|_| scope.spawn(set).join().unwrap()));
        assert_eq!(total.load(SeqCst), 50);
    });
}
