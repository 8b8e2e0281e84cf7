//! loom models of the adaptive mutex. loom's cell inside it reports any access that the lock fails to order.
#![cfg(loom)]

use loom::thread;
use setpark_runtime::internal::model::{check, spawn_green};
use setpark_sync::Mutex;
use std::{rc::Rc, time::Duration};

fn add(mutex: &Rc<Mutex<u32>>, times: u32) -> impl FnOnce() + use<> {
    let mutex = mutex.clone();
    move || (0..times).for_each(|_| *mutex.lock().unwrap() += 1)
}

#[test]
fn green_and_os_threads_exclude_each_other_and_all_get_through() {
    check(2, || {
        let mutex = Rc::new(Mutex::new(0));
        let others = [spawn_green(add(&mutex, 1)), thread::spawn(add(&mutex, 1))];
        add(&mutex, 1)();
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(*mutex.lock().unwrap(), 3);
    });
}

#[test]
fn a_waiter_that_keeps_losing_is_handed_the_lock() {
    check(4, || {
        let mutex = Rc::new(Mutex::new(0));
        let loser = spawn_green(add(&mutex, 1));
        add(&mutex, 3)();
        loser.join().unwrap();
        assert_eq!(*mutex.lock().unwrap(), 4);
    });
}

#[test]
fn a_waiter_that_gives_up_strands_nobody_behind_it() {
    check(2, || {
        let mutex = Rc::new(Mutex::new(0));
        let (guard, timed) = (mutex.lock().unwrap(), mutex.clone());
        let impatient = spawn_green(move || timed.lock_timeout(Duration::from_secs(1)).map(|mut n| *n += 1).is_ok());
        let patient = spawn_green(add(&mutex, 1));
        drop(guard);
        let got_it = impatient.join().unwrap();
        patient.join().unwrap();
        assert_eq!(*mutex.lock().unwrap(), 1 + u32::from(got_it));
    });
}
