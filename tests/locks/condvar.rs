//! `Condvar`.

use crate::support::*;
use setpark::sync::{Condvar, Mutex};
use setpark::thread;
use std::time::{Duration, Instant};

#[test]
fn green_and_os_threads_take_strict_turns() {
    everywhere(|_| {
        let (turn, changed) = (Mutex::new(0), Condvar::new());
        fan_mixed(4, |me| {
            for _ in 0..50 {
                *changed.wait_while(turn.lock().unwrap(), |turn| *turn % 4 != me).unwrap() += 1;
                changed.notify_all();
            }
        });
        assert_eq!(turn.into_inner().unwrap(), 200);
    });
}

#[test]
fn notify_one_wakes_one_and_notify_all_the_rest() {
    with_runtime(unhurried(), |runtime| {
        // Threads that have begun to wait, and that have woken.
        let (counts, condvar) = (Mutex::new((0, 0)), Condvar::new());
        let wait = || {
            let mut guard = counts.lock().unwrap();
            guard.0 += 1;
            condvar.wait(guard).unwrap().1 += 1;
        };
        runtime.run(|| {
            thread::scope(|scope| {
                (0..5).for_each(|_| _ = scope.spawn(wait));
                let _rest = OnDrop(|| condvar.notify_all());
                yield_until(|| counts.lock().unwrap().0 == 5);
                condvar.notify_one();
                (0..20).for_each(|_| thread::yield_now());
                assert_eq!(counts.lock().unwrap().1, 1);
            })
        });
        assert_eq!(counts.into_inner().unwrap(), (5, 5));
    });
}

#[test]
fn a_timeout_returns_with_the_lock_and_an_early_notify_is_forgotten() {
    green_and_os(|| {
        let (mutex, condvar) = (Mutex::new(()), Condvar::new());
        condvar.notify_one();
        condvar.notify_all();
        for time in [Duration::ZERO, 2 * MS] {
            let start = Instant::now();
            let (_guard, result) = condvar.wait_timeout(mutex.lock().unwrap(), time).unwrap();
            assert!(result.timed_out() && start.elapsed() >= time && mutex.try_lock().is_err());
        }
    });
}

#[test]
fn wait_timeout_while_reports_a_timeout_only_if_the_condition_holds() {
    green_and_os(|| {
        let (mutex, condvar, start) = (Mutex::new(()), Condvar::new(), Instant::now());
        let timed_out =
            |time, holds| condvar.wait_timeout_while(mutex.lock().unwrap(), time, |()| holds).unwrap().1.timed_out();
        assert!(!timed_out(Duration::ZERO, false) && !timed_out(Duration::MAX, false));
        assert!(timed_out(2 * MS, true) && start.elapsed() >= 2 * MS);
    });
}

#[test]
fn endless_timeouts_wait_for_the_notification() {
    green_and_os(|| {
        let (step, condvar) = (Mutex::new(0), Condvar::new());
        let advance = || {
            thread::sleep(MS);
            *step.lock().unwrap() += 1;
            condvar.notify_one();
        };
        thread::scope(|scope| {
            let guard = step.lock().unwrap();
            scope.spawn(advance);
            let (guard, result) = condvar.wait_timeout(guard, Duration::MAX).unwrap();
            assert_eq!((*guard, result.timed_out()), (1, false));
            scope.spawn(advance);
            let (guard, result) = condvar.wait_timeout_while(guard, Duration::MAX, |step| *step < 2).unwrap();
            assert_eq!((*guard, result.timed_out()), (2, false));
        });
    });
}

#[test]
fn a_waiter_learns_that_the_mutex_was_poisoned_meanwhile() {
    green_and_os(|| {
        let (mutex, condvar) = (Mutex::new(()), Condvar::new());
        thread::scope(|scope| {
            let guard = mutex.lock().unwrap();
            let poisoner = scope.spawn(|| (mutex.lock(), condvar.notify_one(), fail()).1);
            assert!(condvar.wait(guard).is_err());
            assert!(poisoner.join().is_err());
        });
    });
}

#[test]
fn one_condvar_serves_two_mutexes_at_once() {
    everywhere(|_| {
        // For each mutex: whether its thread waits, and whether it may go.
        let (mutexes, condvar) = ([const { Mutex::new((false, false)) }; 2], Condvar::new());
        fan(3, |index| match mutexes.get(index) {
            Some(mutex) => {
                let guard = condvar.wait_while(mutex.lock().unwrap(), |state| (state.0 = true, !state.1).1).unwrap();
                assert!(guard.1 && mutex.try_lock().is_err());
            }
            None => {
                yield_until(|| mutexes.iter().all(|mutex| mutex.lock().unwrap().0));
                let mut guards = mutexes.each_ref().map(|mutex| mutex.lock().unwrap());
                guards.iter_mut().for_each(|guard| guard.1 = true);
                condvar.notify_all();
            }
        });
    });
}
