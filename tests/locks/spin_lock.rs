//! `SpinLock`.

use crate::support::*;
use setpark::sync::SpinLock;
use setpark::{interrupt, thread};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

#[test]
fn it_excludes_green_and_os_threads() {
    everywhere(|_| {
        let lock = SpinLock::new(AtomicUsize::new(0));
        fan_mixed(6, |_| (0..1000).for_each(|_| racy_increment(&lock.lock(), || compute(50))));
        assert_eq!(lock.into_inner().into_inner(), 6000);
    });
}

#[test]
fn it_masks_while_held_and_a_failed_try_does_not() {
    green_and_os(|| {
        let (first, second) = (SpinLock::new(()), SpinLock::new(()));
        let guards = (first.lock(), second.try_lock().unwrap());
        assert!(first.try_lock().is_none());
        drop(guards.0);
        assert!(interrupt::is_disabled() && second.is_held_by_current_thread() && !first.is_held_by_current_thread());
        drop(guards.1);
        assert!(!interrupt::is_disabled());
    });
}

#[test]
fn timed_forms_give_up_or_wait_for_another_holder() {
    everywhere(|_| {
        let (lock, held, release) = (SpinLock::new(0), AtomicBool::new(false), AtomicBool::new(false));
        fan_mixed(2, |index| {
            if index == 1 {
                let mut guard = lock.lock();
                held.store(true, SeqCst);
                yield_until(|| release.load(SeqCst));
                compute(20_000);
                return *guard = 7;
            }
            let release = OnDrop(|| release.store(true, SeqCst));
            yield_until(|| held.load(SeqCst));
            let start = Instant::now();
            assert!(!lock.is_held_by_current_thread() && lock.lock_timeout(Duration::ZERO).is_none());
            assert!(lock.lock_timeout(2 * MS).is_none() && start.elapsed() >= 2 * MS);
            assert_mentions(&format!("{lock:?}"), &["<locked>"]);
            drop(release);
            assert_eq!(*lock.lock_timeout(Duration::MAX).unwrap(), 7);
        });
    });
}

#[test]
fn a_panic_unlocks_it() {
    everywhere(|_| {
        let mut lock = SpinLock::new(0);
        let doomed = || {
            let mut guard = lock.lock();
            *guard = 1;
            fail()
        };
        assert!(thread::scope(|scope| scope.spawn(doomed).join().is_err()));
        *lock.try_lock().unwrap() += 1;
        assert_eq!(*lock.get_mut(), 2);
    });
}
