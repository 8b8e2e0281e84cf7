//! The adaptive mutex.

use crate::{A_WHILE, green, join_all, starve, with};
use loom::thread;
use setpark_runtime::internal::model::{check, check_timed, staged};
use setpark_sync::{Mutex, MutexGuard};
use std::rc::Rc;

pub fn add(mutex: &Mutex<u32>) {
    *mutex.lock().unwrap() += 1;
}

pub fn add_or_give_up(mutex: &Mutex<u32>) -> bool {
    mutex.lock_timeout(A_WHILE).map(|mut count| *count += 1).is_ok()
}

/// Holds `mutex` while the threads that `spawn` starts queue for it. With `starving`, the first has lost it once.
pub fn contested<T>(mutex: &Mutex<u32>, starving: bool, spawn: impl FnOnce() -> T) -> (MutexGuard<'_, u32>, T) {
    staged(|| {
        let (guard, threads) = (mutex.lock().unwrap(), spawn());
        thread::yield_now();
        (if starving { starve(guard, || mutex.try_lock().unwrap()) } else { guard }, threads)
    })
}

#[test]
fn green_and_os_threads_exclude_each_other_and_all_get_through() {
    check(2, || {
        let mutex = Rc::new(Mutex::new(0));
        let others = [green(&mutex, add), thread::spawn(with(&mutex, add))];
        add(&mutex);
        join_all(others);
        assert_eq!(*mutex.try_lock().unwrap(), 3);
    });
}

#[test]
fn a_waiter_gets_through_however_often_it_loses() {
    check(4, || {
        let mutex = Rc::new(Mutex::new(0));
        let loser = green(&mutex, add);
        (0..3).for_each(|_| add(&mutex));
        loser.join().unwrap();
        assert_eq!(*mutex.try_lock().unwrap(), 4);
    });
}

#[test]
fn an_unlock_strands_nobody_behind_the_first_waiter() {
    for starving in [false, true] {
        check(2, move || {
            let mutex = Rc::new(Mutex::new(0));
            let (mut guard, waiters) = contested(&mutex, starving, || [green(&mutex, add), green(&mutex, add)]);
            *guard += 1;
            drop(guard);
            add(&mutex);
            join_all(waiters);
            assert_eq!(*mutex.try_lock().unwrap(), 4);
        });
    }
}

#[test]
fn nobody_comes_between_an_unlock_and_a_starving_waiter() {
    check(2, || {
        let mutex = Rc::new(Mutex::new(0));
        let (guard, heir) = contested(&mutex, true, || green(&mutex, add));
        let barger = green(&mutex, |mutex| mutex.try_lock().ok().map(|count| *count));
        drop(guard);
        assert_ne!(barger.join().unwrap(), Some(0));
        heir.join().unwrap();
    });
}

#[test]
fn a_hand_off_and_a_timeout_agree_on_who_has_the_lock() {
    check_timed(4, || {
        let mutex = Rc::new(Mutex::new(0));
        let (mut guard, impatient) = contested(&mutex, true, || green(&mutex, add_or_give_up));
        *guard += 1;
        drop(guard);
        let got_it = impatient.join().unwrap();
        assert_eq!(*mutex.try_lock().unwrap(), 1 + u32::from(got_it));
    });
}

#[test]
fn a_waiter_that_gives_up_strands_nobody_behind_it() {
    for starving in [false, true] {
        check_timed(2, move || {
            let mutex = Rc::new(Mutex::new(0));
            let spawn = || (green(&mutex, add_or_give_up), green(&mutex, add));
            let (guard, (impatient, patient)) = contested(&mutex, starving, spawn);
            drop(guard);
            // So that the woken thread can lose, and then find its time gone.
            if let Ok(_barged) = mutex.try_lock() {
                thread::yield_now();
            }
            let got_it = impatient.join().unwrap();
            patient.join().unwrap();
            assert_eq!(*mutex.try_lock().unwrap(), 1 + u32::from(got_it));
        });
    }
}

/// The waiter leaves `WAKE` set, so the unlock goes to the queue and finds nobody there.
#[test]
fn an_unlock_after_the_last_waiter_has_gone_carries_the_holders_writes() {
    check(3, || {
        let mutex = Rc::new(Mutex::new(0));
        let try_twice = |mutex: &Mutex<u32>| add_or_give_up(mutex) || mutex.try_lock().map(|mut n| *n += 1).is_ok();
        let (mut guard, impatient) = contested(&mutex, false, || green(&mutex, try_twice));
        thread::yield_now();
        *guard += 1;
        drop(guard);
        let got_it = impatient.join().unwrap();
        assert_eq!(*mutex.try_lock().unwrap(), 1 + u32::from(got_it));
    });
}
