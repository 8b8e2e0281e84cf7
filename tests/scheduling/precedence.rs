//! Who goes first when priorities meet the scheduler's other rules: accounts, shares, errands and wake-ups under way.

use crate::support::*;
use setpark::sync::{RwLock, Semaphore, SpinLock};
use setpark::thread;
use setpark::thread::Priority::{High, Low};
use setpark::{Clock, Runtime, interrupt};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize, Ordering::SeqCst};

#[test]
fn a_high_thread_woken_from_outside_runs_at_the_next_tick() {
    const ROUNDS: usize = 48;
    const NOBODY: usize = usize::MAX;
    let (go, waker, rounds, overtaken) =
        (Semaphore::new(0), AtomicUsize::new(NOBODY), AtomicUsize::new(0), AtomicBool::new(false));
    let compute = |me: usize| {
        while rounds.load(SeqCst) < ROUNDS {
            // Masked, so that the high thread is runnable before this one's slice ends.
            let _mask = interrupt::disable();
            match waker.compare_exchange(NOBODY, me, SeqCst, SeqCst) {
                Ok(_) => std::thread::scope(|scope| _ = scope.spawn(|| go.post())),
                Err(waker) => _ = overtaken.fetch_or(waker != me && rounds.load(SeqCst) < ROUNDS, SeqCst),
            }
        }
    };
    // With no spares, only the tick can give it the CPU.
    with_runtime(Runtime::builder().cpus(1).max_spares(0), |runtime| {
        runtime.run(|| {
            thread::current().set_priority(High);
            thread::scope(|scope| {
                (0..3).for_each(|me| _ = scope.spawn(move || compute(me)));
                for _ in 0..ROUNDS {
                    go.wait();
                    rounds.fetch_add(1, SeqCst);
                    waker.store(NOBODY, SeqCst);
                }
            });
        });
    });
    assert!(!overtaken.into_inner(), "a normal thread was given a slice while the high one was runnable");
}

#[test]
fn a_low_thread_gets_its_share_though_a_high_one_is_due_at_every_tick() {
    let done = AtomicBool::new(false);
    with_runtime(Runtime::builder().cpus(1).max_spares(0), |runtime| {
        runtime.run(|| {
            thread::current().set_priority(High);
            thread::scope(|scope| {
                scope.spawn(|| spin_until(&done));
                spawn_at(scope, Low, || done.store(true, SeqCst));
                while !done.load(SeqCst) {
                    thread::sleep(MS / 10);
                }
            });
        });
    });
    assert!(done.into_inner());
}

#[test]
fn a_low_thread_gains_no_cpu_by_sleeping() {
    const TICKS: u64 = 48;
    let (done, turns) = (AtomicBool::new(false), AtomicU64::new(0));
    with_runtime(Runtime::builder().cpus(1), |runtime| {
        runtime.run(|| {
            thread::current().set_priority(High);
            thread::scope(|scope| {
                spawn_at(scope, Low, || {
                    while !done.load(SeqCst) {
                        thread::sleep(MS / 10);
                        turns.fetch_add(1, SeqCst);
                    }
                });
                // Counted by slices: on a crowded machine a spare may take over the CPU for one of them.
                let mut shared = 0;
                for _ in 0..TICKS {
                    let (ticks, before) = (runtime.metrics().preemptions, turns.load(SeqCst));
                    while runtime.metrics().preemptions == ticks {
                        (0..10_000).for_each(|step| _ = std::hint::black_box(step));
                    }
                    shared += u64::from(turns.load(SeqCst) != before);
                }
                done.store(true, SeqCst);
                assert!(shared < TICKS / 2, "the low thread ran in {shared} of the high one's {TICKS} slices");
            });
        });
    });
}

#[test]
fn a_promoted_waiter_takes_a_permit_that_lies_free() {
    let (log, permits) = (SpinLock::new(Vec::with_capacity(3)), Semaphore::new(0));
    let (log, permits) = (&log, &permits);
    in_order(|| {
        thread::scope(|scope| {
            let [_, second] = ["low", "promoted"].map(|name| {
                let waiter = spawn_at(scope, Low, move || (permits.wait(), log.lock().push(name)).1);
                let_others_park();
                waiter
            });
            // These wake only the first waiter, who is to wake the second once it has a CPU.
            permits.post();
            permits.post();
            scope.spawn(|| log.lock().push("normal"));
            second.thread().set_priority(High);
        });
    });
    assert_eq!(*log.lock(), ["promoted", "normal", "low"]);
}

#[test]
fn high_writers_do_not_wait_for_a_normal_thread_when_a_low_one_goes_to_the_front() {
    const HIGH_WRITERS: usize = 300;
    let (lock, writes) = (RwLock::new(()), AtomicUsize::new(0));
    let write = || {
        let _writing = lock.write().unwrap();
        writes.fetch_add(1, SeqCst);
    };
    let seen = in_order(|| {
        thread::scope(|scope| {
            let writing = lock.write().unwrap();
            spawn_at(scope, Low, write);
            let_others_park();
            (0..HIGH_WRITERS).for_each(|_| _ = spawn_at(scope, High, write));
            let_others_park();
            // From here this normal thread runs only when no high one can.
            drop(writing);
            thread::yield_now();
            writes.load(SeqCst)
        })
    });
    assert_eq!(seen, HIGH_WRITERS + 1);
}

#[test]
fn a_crowd_of_low_threads_does_not_keep_computations_from_spreading() {
    let (lone_worker, spread) = (AtomicI32::new(0), AtomicBool::new(false));
    let compute_until_on = |target: i32| {
        while !spread.fetch_or(kernel_tid() == target, SeqCst) {
            (0..10_000).for_each(|step| _ = std::hint::black_box(step));
        }
    };
    with_runtime(Runtime::builder().cpus(2).time_slice(2 * MS).clock(Clock::Wall).max_spares(0), |runtime| {
        runtime.run(|| {
            thread::scope(|scope| {
                // Masked, so that the first thread gets the other CPU and all the rest join this one.
                let _mask = interrupt::disable();
                scope.spawn(|| (lone_worker.store(kernel_tid(), SeqCst), spin_until(&spread)));
                while lone_worker.load(SeqCst) == 0 {}
                for _ in 0..24 {
                    spawn_at(scope, Low, || {
                        while !spread.load(SeqCst) {
                            thread::yield_now();
                        }
                    });
                }
                (0..8).for_each(|_| _ = scope.spawn(|| compute_until_on(lone_worker.load(SeqCst))));
            });
        });
    });
}
