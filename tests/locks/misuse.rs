//! Misuse of a lock or the mask gets a panic that says what is wrong.

use crate::support::*;
use setpark::park::{WaitQueue, setpark};
use setpark::sync::{Condvar, Mutex, Semaphore, SpinLock};
use setpark::{interrupt, thread};
use std::time::Duration;

/// Tries every way to park, each under what `hold` returns, and checks that all still works afterwards.
fn parking_panics_under<G>(hold: impl Fn() -> G) {
    let (busy, free, condvar) = (Mutex::new(()), Mutex::new(()), Condvar::new());
    let (queue, empty, held) = (WaitQueue::new(()), Semaphore::new(0), Semaphore::new(0));
    let waits: [&dyn Fn(); 13] = [
        &|| thread::sleep(MS),
        &thread::park,
        &|| thread::park_timeout(MS),
        &|| _ = thread::spawn(|| ()).join(),
        &|| thread::scope(|_| ()),
        &|| setpark::run(|| ()),
        &|| setpark().0.park(),
        &|| _ = setpark().0.park_timeout(MS),
        &|| queue.lock().wait(),
        &|| drop(busy.lock()),
        &|| drop(condvar.wait(free.lock().unwrap())),
        &|| empty.wait(),
        &|| _ = empty.wait_timeout(DEADLINE),
    ];
    let release = Semaphore::new(0);
    thread::scope(|scope| {
        scope.spawn(|| (busy.lock(), held.post(), release.wait()).1);
        let _release = OnDrop(|| release.post());
        held.wait();
        for wait in waits {
            assert_mentions(&panic_of(|| (hold(), wait())), &["may not park", "SpinLock", "interrupt mask"]);
            assert!(!interrupt::is_disabled());
        }
    });
    empty.post();
    assert!(empty.try_wait() && busy.try_lock().is_ok() && queue.lock().is_empty());
    assert!(free.lock().is_err(), "the panic dropped the guard, which poisons");
}

#[test]
fn parking_under_the_mask_panics() {
    green_and_os(|| parking_panics_under(interrupt::disable));
}

#[test]
fn parking_under_a_spin_lock_panics() {
    green_and_os(|| {
        let lock = SpinLock::new(());
        parking_panics_under(|| lock.lock());
    });
}

#[test]
fn relocking_a_held_mutex_panics_and_keeps_the_first_guard() {
    green_and_os(|| {
        let mutex = Mutex::new(0);
        let mut guard = mutex.lock().unwrap();
        assert_mentions(&panic_of(|| mutex.lock()), &["already holds the Mutex"]);
        assert_mentions(&panic_of(|| mutex.lock_timeout(Duration::MAX)), &["already holds the Mutex"]);
        *guard += 1;
        drop(guard);
        assert_eq!(*mutex.lock().unwrap(), 1);
    });
}

#[test]
fn reacquiring_a_held_spin_lock_panics_and_keeps_the_first_guard() {
    green_and_os(|| {
        let lock = SpinLock::new(());
        let guard = lock.lock();
        assert_mentions(&panic_of(|| lock.lock()), &["already holds the SpinLock"]);
        assert_mentions(&panic_of(|| lock.lock_timeout(Duration::MAX)), &["already holds the SpinLock"]);
        assert!(lock.is_held_by_current_thread());
        drop(guard);
        assert!(!interrupt::is_disabled());
    });
}
