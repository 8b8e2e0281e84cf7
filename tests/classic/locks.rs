//! One suite, over every lock that is behind `lock_api`.

use crate::support::{everywhere, on_cpus, panic_of, with_runtime, within_deadline};
use setpark::sync::classic::lock_api::RawMutex;
use setpark::sync::classic::{CompareAndSwap, Futex, Lock, Queue, SpinThenYield, TestAndSet, Ticket};
use setpark::{Runtime, interrupt, thread};
use std::{hint, mem};

/// Few, as a spin lock can take a time slice for each.
const TURNS: u32 = 10;

/// Adds in two steps, and now and then gives up the CPU between them.
fn add<R: RawMutex>(count: &Lock<R, u32>) {
    for turn in 0..TURNS {
        let mut guard = count.lock();
        let seen = *guard;
        if turn % 5 == 0 {
            thread::yield_now();
        }
        (0..100).for_each(|_| hint::spin_loop());
        *guard = seen + 1;
    }
}

fn loses_no_update<R: RawMutex + Sync>() {
    everywhere(|_| {
        let count = Lock::<R, _>::new(0);
        thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(|| add(&count))));
        assert_eq!(count.into_inner(), 3 * TURNS);
    });
}

fn is_shared_by_green_and_os_threads<R: RawMutex + Sync>() {
    let count = Lock::<R, _>::new(0);
    with_runtime(Runtime::builder().cpus(1), |runtime| {
        runtime.run(|| {
            let guard = count.lock();
            std::thread::scope(|scope| {
                scope.spawn(|| add(&count));
                drop(guard);
                add(&count);
            });
        });
    });
    assert_eq!(count.into_inner(), 2 * TURNS);
}

fn try_lock_fails_only_while_it_is_held<R: RawMutex>() {
    within_deadline("try_lock", || {
        let lock = Lock::<R, _>::new(());
        let guard = lock.try_lock().expect("it starts free");
        assert!(lock.try_lock().is_none() && lock.is_locked());
        drop(guard);
        // The tries that failed have left no trace, such as a ticket.
        drop(lock.lock());
        assert!(!lock.is_locked());
    });
}

fn is_released_by_a_panic<R: RawMutex>() {
    let lock = Lock::<R, _>::new(0);
    panic_of(|| {
        let mut guard = lock.lock();
        *guard = 1;
        panic!("while holding it");
    });
    assert_eq!(lock.try_lock().as_deref(), Some(&1));
}

fn stays_held_if_its_guard_is_leaked<R: RawMutex + Sync>() {
    on_cpus(1, || {
        let lock = Lock::<R, _>::new(7);
        thread::scope(|scope| _ = scope.spawn(|| mem::forget(lock.lock())));
        assert!(lock.try_lock().is_none());
        assert_eq!(lock.into_inner(), 7);
    });
}

/// With one CPU and no spares, a waiter that blocked its worker would hang this.
fn parks_only_the_waiter<R: RawMutex + Sync>() {
    with_runtime(Runtime::builder().cpus(1).max_spares(0), |runtime| {
        let count = Lock::<R, _>::new(0);
        runtime.run(|| thread::scope(|scope| (0..100).for_each(|_| _ = scope.spawn(|| add(&count)))));
        assert_eq!(count.into_inner(), 100 * TURNS);
    });
}

fn refuses_a_masked_caller_and_stays_whole<R: RawMutex + Sync>() {
    on_cpus(1, || {
        let lock = Lock::<R, _>::new(());
        let (guard, mask) = (lock.lock(), interrupt::disable());
        assert!(panic_of(|| lock.lock()).contains("interrupt mask"));
        // Unlocking never parks, so it is allowed.
        drop(guard);
        assert!(lock.try_lock().is_some());
        drop(mask);
    });
}

macro_rules! suite {
    ($module:ident, $lock:ty $(, $extra:ident)*) => {
        suite!(@ $module, $lock, loses_no_update, is_shared_by_green_and_os_threads,
            try_lock_fails_only_while_it_is_held, is_released_by_a_panic, stays_held_if_its_guard_is_leaked
            $(, $extra)*);
    };
    (@ $module:ident, $lock:ty, $($test:ident),*) => {
        mod $module {
            use super::*;
            $(#[test]
            fn $test() {
                super::$test::<$lock>();
            })*
        }
    };
}

suite!(test_and_set, TestAndSet);
suite!(compare_and_swap, CompareAndSwap);
suite!(ticket, Ticket);
suite!(spin_then_yield, SpinThenYield, parks_only_the_waiter);
suite!(queue, Queue, parks_only_the_waiter, refuses_a_masked_caller_and_stays_whole);
suite!(futex, Futex, parks_only_the_waiter, refuses_a_masked_caller_and_stays_whole);

/// `waiting` reads from the lock's `Debug` form how many threads wait.
fn serves_in_order_of_arrival<R: RawMutex + Sync + std::fmt::Debug>(waiting: fn(&str) -> usize) {
    on_cpus(2, || {
        let order = &Lock::<R, _>::new(Vec::new());
        // SAFETY: the raw lock is only printed.
        let raw = unsafe { order.raw() };
        thread::scope(|scope| {
            let guard = order.lock();
            for id in 0..3 {
                scope.spawn(move || order.lock().push(id));
                while waiting(&format!("{raw:?}")) <= id {
                    thread::yield_now();
                }
            }
            // The thread that has just released it goes to the back.
            drop(guard);
            order.lock().push(3);
        });
        assert_eq!(*order.lock(), [0, 1, 2, 3]);
    });
}

#[test]
fn ticket_serves_in_order_of_arrival() {
    serves_in_order_of_arrival::<Ticket>(|text| {
        let next = text.split_once("next: ").and_then(|(_, rest)| rest.split_once(',')).unwrap().0;
        next.parse::<usize>().unwrap() - 1
    });
}

#[test]
fn queue_serves_in_order_of_arrival() {
    serves_in_order_of_arrival::<Queue>(|text| text.matches("Unparker").count());
}
