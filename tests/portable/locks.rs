//! Each kind of lock under contention.

use crate::{run, support::*};
use setpark::sync::{Barrier, Condvar, Mutex, RwLock, Semaphore, SpinLock, mpsc};
use setpark::thread;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const THREADS: usize = 8;
const ROUNDS: usize = 200;

fn in_rounds(f: impl Fn(usize) + Sync) {
    thread::scope(|scope| (0..THREADS).for_each(|_| _ = scope.spawn(|| (0..ROUNDS).for_each(&f))));
}

/// Loses counts unless the caller has the value to itself.
fn add_one_slowly(count: &mut usize) {
    let before = *count;
    thread::yield_now();
    *count = before + 1;
}

#[test]
fn locks_exclude() {
    run(|| {
        let (mutex, rw_lock, spin_lock) = (Mutex::new(0), RwLock::new(0), SpinLock::new(0));
        in_rounds(|round| {
            add_one_slowly(&mut mutex.lock().unwrap());
            add_one_slowly(&mut rw_lock.write().unwrap());
            assert!(*rw_lock.read().unwrap() > round);
            *spin_lock.lock() += 1;
        });
        assert_eq!([*mutex.lock().unwrap(), *rw_lock.read().unwrap(), *spin_lock.lock()], [THREADS * ROUNDS; 3]);
    });
}

#[test]
fn a_semaphore_admits_no_more_than_its_permits() {
    run(|| {
        let (semaphore, inside) = (Semaphore::new(2), AtomicUsize::new(0));
        in_rounds(|_| {
            let _permit = semaphore.acquire();
            assert!(inside.fetch_add(1, SeqCst) < 2);
            thread::yield_now();
            inside.fetch_sub(1, SeqCst);
        });
        assert!(!Semaphore::new(0).wait_timeout(MS));
    });
}

#[test]
fn a_barrier_has_one_leader_in_each_round() {
    run(|| {
        let (barrier, leaders) = (Barrier::new(THREADS), AtomicUsize::new(0));
        in_rounds(|_| _ = leaders.fetch_add(barrier.wait().is_leader().into(), SeqCst));
        assert_eq!(leaders.into_inner(), ROUNDS);
    });
}

#[test]
fn a_condvar_passes_a_turn_round_a_ring() {
    run(|| {
        let (turn, changed) = (&Mutex::new(0), &Condvar::new());
        let play = |me| {
            for _ in 0..ROUNDS {
                *changed.wait_while(turn.lock().unwrap(), |turn| *turn % 3 != me).unwrap() += 1;
                changed.notify_all();
            }
        };
        thread::scope(|scope| (0..3).for_each(|me| _ = scope.spawn(move || play(me))));
        assert_eq!(*turn.lock().unwrap(), 3 * ROUNDS);
    });
}

#[test]
fn a_full_channel_loses_nothing() {
    run(|| {
        let (sender, receiver) = mpsc::sync_channel(1);
        let total = thread::spawn(move || receiver.iter().sum::<usize>());
        in_rounds(|round| sender.send(round).unwrap());
        drop(sender);
        assert_eq!(total.join().unwrap(), THREADS * (0..ROUNDS).sum::<usize>());
    });
}

#[test]
fn locking_twice_is_reported_as_a_deadlock() {
    run(|| {
        let mutex = Mutex::new(());
        let _held = mutex.lock();
        assert_mentions(&panic_of(|| drop(mutex.lock())), &["deadlock"]);
    });
}
