//! The adaptive `Mutex`.

use crate::support::*;
use setpark::sync::{Mutex, Semaphore, TryLockError};
use setpark::thread;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

#[test]
fn it_excludes_holders_that_compute_or_yield() {
    everywhere(|_| {
        let mutex = Mutex::new(AtomicUsize::new(0));
        fan(16, |index| {
            let hold = || if index % 4 == 0 { thread::yield_now() } else { compute(100) };
            (0..300).for_each(|_| racy_increment(&mutex.lock().unwrap(), hold));
        });
        assert_eq!(mutex.into_inner().unwrap().into_inner(), 4800);
    });
}

#[test]
fn it_excludes_green_and_os_threads() {
    everywhere(|_| {
        let mutex = Mutex::new(AtomicUsize::new(0));
        fan_mixed(8, |_| (0..500).for_each(|_| racy_increment(&mutex.lock().unwrap(), || compute(200))));
        assert_eq!(mutex.into_inner().unwrap().into_inner(), 4000);
    });
}

#[test]
fn a_waiter_gives_its_cpu_to_the_holder() {
    with_runtime(unhurried(), |runtime| {
        let mutex = Mutex::new(AtomicUsize::new(0));
        runtime.run(|| fan(5, |_| racy_increment(&mutex.lock().unwrap(), || thread::sleep(MS))));
        assert_eq!(mutex.into_inner().unwrap().into_inner(), 5);
    });
}

#[test]
fn try_and_timed_forms_give_up_or_wait_for_another_holder() {
    for holder in [0, 1] {
        everywhere(|_| {
            let (mutex, held, release) = (Mutex::new(0), Semaphore::new(0), Semaphore::new(0));
            fan_mixed(2, |index| {
                if index == holder {
                    let mut guard = mutex.try_lock().unwrap();
                    held.post();
                    release.wait();
                    thread::sleep(2 * MS);
                    return *guard = 7;
                }
                let release = OnDrop(|| release.post());
                held.wait();
                assert!(matches!(mutex.try_lock(), Err(TryLockError::WouldBlock)));
                for time in [Duration::ZERO, 2 * MS] {
                    let start = Instant::now();
                    assert!(matches!(mutex.lock_timeout(time), Err(TryLockError::WouldBlock)));
                    assert!(start.elapsed() >= time);
                }
                drop(release);
                assert_eq!(*mutex.lock_timeout(Duration::MAX).unwrap(), 7);
            });
            assert_eq!(*mutex.lock_timeout(Duration::ZERO).unwrap(), 7);
        });
    }
}

#[test]
fn waiters_that_give_up_strand_nobody() {
    everywhere(|_| {
        let (mutex, taken) = (Mutex::new(AtomicUsize::new(0)), AtomicUsize::new(0));
        fan_mixed(8, |index| {
            for round in 0..30 {
                // Either side of the time after which the lock is handed over.
                let patience = if index < 2 { Duration::MAX } else { Duration::from_micros(round * 60) };
                if let Ok(guard) = mutex.lock_timeout(patience) {
                    racy_increment(&guard, || thread::sleep(Duration::from_micros(100)));
                    taken.fetch_add(1, SeqCst);
                }
            }
        });
        assert!(taken.load(SeqCst) >= 60);
        assert_eq!(mutex.try_lock().unwrap().load(SeqCst), taken.into_inner());
    });
}

#[test]
fn a_holders_panic_poisons_it_until_cleared() {
    green_and_os(|| {
        let mut mutex = Mutex::new(1);
        panic_of(|| (mutex.lock().unwrap(), fail()));
        assert!(mutex.is_poisoned() && mutex.get_mut().is_err());
        assert_eq!(*mutex.lock().unwrap_err().into_inner(), 1);
        assert!(matches!(mutex.try_lock(), Err(TryLockError::Poisoned(_))));
        assert!(matches!(mutex.lock_timeout(MS), Err(TryLockError::Poisoned(_))));
        mutex.clear_poison();
        assert_eq!(mutex.into_inner().unwrap(), 1);
    });
}

#[test]
fn a_lock_taken_while_unwinding_is_not_poisoned() {
    green_and_os(|| {
        let mutex = Mutex::new(0);
        panic_of(|| (OnDrop(|| *mutex.lock().unwrap() += 1), fail()));
        assert_eq!(*mutex.lock().unwrap(), 1);
    });
}

#[test]
fn a_lock_whose_holder_ended_is_nobodys() {
    everywhere(|_| {
        let mutex = Mutex::new(());
        thread::scope(|scope| scope.spawn(|| std::mem::forget(mutex.lock())).join().unwrap());
        // One of these reuses the holder's record, and must not be taken for the holder.
        fan(50, |_| assert!(matches!(mutex.lock_timeout(MS), Err(TryLockError::WouldBlock))));
    });
}

#[test]
fn it_prints_as_stds_does() {
    let (ours, theirs) = (Mutex::new([1, 2]), std::sync::Mutex::new([1, 2]));
    assert_eq!(format!("{ours:?}"), format!("{theirs:?}"));
    let guards = (ours.lock().unwrap(), theirs.lock().unwrap());
    assert_eq!(format!("{ours:?} {:?}", guards.0), format!("{theirs:?} {:?}", guards.1));
}
