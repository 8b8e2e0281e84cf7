//! Lock and unlock, on the fast path and the slow.

use crate::support::{DEADLINE, MS};
use crate::sweep::stepped;
use crate::tick::{race, started, tick_everywhere};
use setpark::sync::{Condvar, Mutex, MutexGuard, RwLock, Semaphore, SpinLock, mpsc};
use setpark::thread::{self, JoinHandle};
use std::hint::black_box;

/// Adds a digit to a number, in more than one instruction. The number then says who went in what order.
pub fn append(number: &mut u32, digit: u32) {
    *number = black_box(*number * 10) + digit;
}

/// The digits in a number, whatever their order.
fn digits(number: u32) -> Vec<u8> {
    let mut digits = number.to_string().into_bytes();
    digits.sort_unstable();
    digits
}

#[test]
fn a_spin_lock_is_never_preempted_in() {
    stepped(|| {
        tick_everywhere([12, 21], || {
            let lock = SpinLock::new(0);
            race(|| append(&mut lock.lock(), 1), || append(&mut lock.try_lock().expect("its holder has no CPU"), 2));
            lock.into_inner()
        });
    });
}

#[test]
fn a_free_mutex_excludes() {
    stepped(|| {
        tick_everywhere([12, 21], || {
            let mutex = Mutex::new(0);
            race(|| append(&mut mutex.lock().unwrap(), 1), || append(&mut mutex.lock().unwrap(), 2));
            mutex.into_inner().unwrap()
        });
    });
}

#[test]
fn a_thread_that_parks_on_a_mutex_gets_it() {
    stepped(|| {
        tick_everywhere([312, 321], || {
            let mutex = Mutex::new(0);
            thread::scope(|scope| {
                started(scope, || {
                    let mut guard = mutex.lock().unwrap();
                    (0..3).for_each(|_| thread::yield_now());
                    append(&mut guard, 3);
                });
                race(|| append(&mut mutex.lock().unwrap(), 1), || append(&mut mutex.lock().unwrap(), 2));
            });
            mutex.into_inner().unwrap()
        });
    });
}

#[test]
fn an_unlock_wakes_its_waiter_whoever_barges() {
    stepped(|| {
        tick_everywhere([23, 32], || {
            let mutex = Mutex::new(0);
            thread::scope(|scope| {
                let guard = mutex.lock().unwrap();
                started(scope, || append(&mut mutex.lock().unwrap(), 3));
                race(|| drop(guard), || append(&mut mutex.lock().unwrap(), 2));
            });
            mutex.into_inner().unwrap()
        });
    });
}

#[test]
fn nobody_comes_between_an_unlock_and_a_starving_waiter() {
    // A waiter takes a millisecond to starve, so many starve together.
    fn starve() -> Vec<(&'static Mutex<u32>, MutexGuard<'static, u32>, JoinHandle<()>)> {
        let waiting = |_| {
            let mutex: &Mutex<u32> = Box::leak(Box::default());
            (mutex, mutex.lock().unwrap(), thread::spawn(|| append(&mut mutex.lock().unwrap(), 3)))
        };
        let batch: Vec<_> = (0..100).map(waiting).collect();
        thread::yield_now();
        thread::sleep(2 * MS);
        let rob = |(mutex, guard, waiter): (&'static Mutex<u32>, _, _)| {
            drop(guard);
            let guard = mutex.lock().unwrap();
            thread::yield_now();
            (mutex, guard, waiter)
        };
        batch.into_iter().map(rob).collect()
    }
    stepped(|| {
        let mut batch = Vec::new();
        tick_everywhere([32], || {
            if batch.is_empty() {
                batch = starve();
            }
            let (mutex, guard, waiter) = batch.pop().unwrap();
            race(|| drop(guard), || append(&mut mutex.lock().unwrap(), 2));
            waiter.join().unwrap();
            *mutex.lock().unwrap()
        });
    });
}

#[test]
fn a_post_is_never_lost_on_a_thread_about_to_wait() {
    stepped(|| {
        tick_everywhere([false], || {
            let semaphore = Semaphore::new(0);
            race(|| semaphore.wait(), || semaphore.post());
            semaphore.try_wait()
        });
    });
}

#[test]
fn two_posts_release_two_waiters() {
    stepped(|| {
        tick_everywhere([false], || {
            let semaphore = Semaphore::new(0);
            thread::scope(|scope| {
                (0..2).for_each(|_| _ = started(scope, || semaphore.wait()));
                race(|| semaphore.post(), || semaphore.post());
            });
            semaphore.try_wait()
        });
    });
}

#[test]
fn one_permit_admits_one_thread() {
    stepped(|| {
        tick_everywhere([(true, false), (false, true)], || {
            let semaphore = Semaphore::new(1);
            race(|| semaphore.try_wait(), || semaphore.try_wait())
        });
    });
}

#[test]
fn a_notification_cannot_fall_between_the_test_and_the_wait() {
    stepped(|| {
        tick_everywhere([false, true], || {
            let (ready, changed) = (Mutex::new(false), Condvar::new());
            let subject = || {
                let guard = ready.lock().unwrap();
                let must_wait = !*guard;
                // With a timeout, which takes the steps through the timers too.
                assert!(!must_wait || *changed.wait_timeout(guard, DEADLINE).unwrap().0);
                must_wait
            };
            let rival = || {
                *ready.lock().unwrap() = true;
                changed.notify_one();
            };
            race(subject, rival).0
        });
    });
}

#[test]
fn a_notification_reaches_old_waiters_and_new() {
    stepped(|| {
        tick_everywhere([b"123".to_vec()], || {
            let (order, changed) = (Mutex::new(0), Condvar::new());
            let follow = |digit| append(&mut changed.wait_while(order.lock().unwrap(), |n| *n == 0).unwrap(), digit);
            let lead = || {
                append(&mut order.lock().unwrap(), 1);
                changed.notify_all();
            };
            thread::scope(|scope| {
                started(scope, || follow(3));
                race(lead, || follow(2));
            });
            digits(order.into_inner().unwrap())
        });
    });
}

#[test]
fn a_reader_that_leaves_lets_a_waiting_writer_in() {
    stepped(|| {
        tick_everywhere([0, 3], || {
            let lock = RwLock::new(0);
            let seen = thread::scope(|scope| {
                let guard = lock.read().unwrap();
                started(scope, || append(&mut lock.write().unwrap(), 3));
                race(|| drop(guard), || *lock.read().unwrap()).1
            });
            assert_eq!(*lock.try_write().unwrap(), 3);
            seen
        });
    });
}

#[test]
fn a_writer_that_leaves_strands_neither_side() {
    stepped(|| {
        tick_everywhere([b"23".to_vec()], || {
            let lock = RwLock::new(0);
            thread::scope(|scope| {
                let guard = lock.write().unwrap();
                started(scope, || append(&mut lock.write().unwrap(), 3));
                started(scope, || drop(lock.read()));
                race(|| drop(guard), || (drop(lock.read()), append(&mut lock.write().unwrap(), 2)));
            });
            digits(*lock.try_read().unwrap())
        });
    });
}

#[test]
fn a_rendezvous_passes_its_message_whoever_comes_first() {
    stepped(|| {
        tick_everywhere([Ok(7)], || {
            let (sender, receiver) = mpsc::sync_channel(0);
            race(|| sender.send(7).unwrap(), move || receiver.recv().map_err(drop)).1
        });
    });
}

/// Without routing, a wait on std's mutex blocks the only worker.
#[cfg(feature = "routing")]
#[test]
fn a_routed_futex_wait_is_woken() {
    stepped(|| {
        tick_everywhere([false, true], || {
            let (ready, changed) = (std::sync::Mutex::new(false), std::sync::Condvar::new());
            let subject = || {
                let guard = ready.lock().unwrap();
                let must_wait = !*guard;
                drop(changed.wait_while(guard, |ready| !*ready));
                must_wait
            };
            let rival = || {
                *ready.lock().unwrap() = true;
                changed.notify_one();
            };
            race(subject, rival).0
        });
    });
}
