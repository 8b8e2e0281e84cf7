//! Waiters park. These runtimes have no spares, so one waiter for each CPU that blocked in the kernel would hang them.

use crate::{locks::*, support::*};
use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, ETIMEDOUT, PTHREAD_PROCESS_PRIVATE};
use setpark::thread;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

const WAITERS: usize = 200;

fn without_spares(f: impl Fn() + Sync) {
    for builder in cpu_counts().into_iter().flat_map(both_ticks) {
        with_runtime(builder.max_spares(0), |runtime| runtime.run(&f));
    }
}

/// Has each of `WAITERS` threads call `wait`, and calls `release` once all of them have come to it.
fn crowd(wait: impl Fn(usize) + Sync, release: impl FnOnce()) {
    let (arrived, wait) = (&AtomicUsize::new(0), &wait);
    thread::scope(|scope| {
        for index in 0..WAITERS {
            scope.spawn(move || {
                arrived.fetch_add(1, SeqCst);
                wait(index);
            });
        }
        while arrived.load(SeqCst) != WAITERS {
            thread::sleep(MS);
        }
        release();
    });
}

/// Each of the three forms in turn, with a deadline that no test reaches.
fn patiently(index: usize) -> Until {
    let never = libc::timespec { tv_sec: i64::MAX, tv_nsec: 999_999_999 };
    [Until::Forever, Until::Time(never), Until::Clock(CLOCK_MONOTONIC, time_after(CLOCK_MONOTONIC, 2 * DEADLINE))]
        [index % 3]
}

#[test]
fn waiters_for_each_kind_of_mutex_park_and_take_turns() {
    use libc::{PTHREAD_MUTEX_ADAPTIVE_NP, PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE};
    without_spares(|| {
        for kind in [PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_ADAPTIVE_NP]
        {
            let (mutex, count) = (Mutex::new(kind, PTHREAD_PROCESS_PRIVATE), AtomicUsize::new(0));
            let add_one = |index| {
                assert_eq!(mutex.lock(patiently(index)), 0);
                let seen = count.load(SeqCst);
                thread::yield_now();
                count.store(seen + 1, SeqCst);
                assert_eq!(mutex.unlock(), 0);
            };
            assert_eq!(mutex.lock(Until::Forever), 0);
            crowd(add_one, || assert_eq!((count.load(SeqCst), mutex.unlock()), (0, 0)));
            assert_eq!(count.into_inner(), WAITERS);
        }
    });
}

#[test]
fn a_broadcast_wakes_every_parked_waiter() {
    without_spares(|| {
        let (mutex, cond, open) = (Mutex::plain(), Cond::plain(), AtomicBool::new(false));
        let wait = |index| {
            mutex.with(|| {
                while !open.load(SeqCst) {
                    assert_eq!(cond.wait(&mutex, patiently(index)), 0);
                }
            });
        };
        crowd(wait, || {
            mutex.with(|| open.store(true, SeqCst));
            cond.broadcast();
        });
    });
}

#[test]
fn a_signal_wakes_the_waiter_of_its_own_condition_variable_and_no_other() {
    without_spares(|| {
        let (mutex, turn) = (Mutex::plain(), AtomicUsize::new(usize::MAX));
        let conds: Vec<_> = (0..=WAITERS).map(|_| Cond::plain()).collect();
        let pass_to = |index: usize| {
            turn.store(index, SeqCst);
            conds[index].signal();
        };
        let wait = |index: usize| {
            mutex.with(|| {
                if turn.load(SeqCst) != index {
                    assert_eq!(conds[index].wait(&mutex, Until::Forever), 0);
                }
                assert_eq!(turn.load(SeqCst), index);
                pass_to(index + 1);
            });
        };
        crowd(wait, || mutex.with(|| pass_to(0)));
    });
}

#[test]
fn readers_park_behind_a_writer_and_then_all_hold_the_lock_at_once() {
    without_spares(|| {
        let (lock, all) = (RwLock::plain(), setpark::sync::Barrier::new(WAITERS));
        let read = |index| {
            assert_eq!(lock.read(patiently(index)), 0);
            all.wait();
            assert_eq!(lock.unlock(), 0);
        };
        assert_eq!(lock.write(Until::Forever), 0);
        crowd(read, || assert_eq!(lock.unlock(), 0));
    });
}

#[test]
fn writers_park_behind_a_reader_and_then_take_turns() {
    without_spares(|| {
        let (lock, count) = (RwLock::plain(), AtomicUsize::new(0));
        let add_one = |index| {
            assert_eq!(lock.write(patiently(index)), 0);
            let seen = count.load(SeqCst);
            thread::yield_now();
            count.store(seen + 1, SeqCst);
            assert_eq!(lock.unlock(), 0);
        };
        assert_eq!(lock.read(Until::Forever), 0);
        crowd(add_one, || assert_eq!((count.load(SeqCst), lock.unlock()), (0, 0)));
        assert_eq!(count.into_inner(), WAITERS);
    });
}

#[test]
fn a_timed_wait_ends_no_sooner_than_its_own_clock_says() {
    without_spares(|| {
        let (held, written) = (Mutex::plain(), RwLock::plain());
        assert_eq!((held.lock(Until::Forever), written.write(Until::Forever)), (0, 0));
        let time_out = |index: usize| {
            let clock = [CLOCK_REALTIME, CLOCK_MONOTONIC][index % 2];
            let time = time_after(clock, 10 * MS);
            let (own, cond) = (Mutex::plain(), Cond::new(clock, PTHREAD_PROCESS_PRIVATE));
            let result = match index / 2 % 5 {
                0 => held.lock(Until::Clock(clock, time)),
                1 => written.read(Until::Clock(clock, time)),
                2 => written.write(Until::Clock(clock, time)),
                3 => own.with(|| cond.wait(&own, Until::Time(time))),
                _ => own.with(|| Cond::plain().wait(&own, Until::Clock(clock, time))),
            };
            assert_eq!(result, ETIMEDOUT);
            assert!(now(clock) >= Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
        };
        crowd(time_out, || ());
        assert_eq!((held.unlock(), written.unlock()), (0, 0));
    });
}

/// With one CPU and no tick, the waiter runs only while the holder sleeps, unless the unlock gives way to it.
#[test]
fn a_holder_that_takes_the_lock_straight_back_starves_nobody() {
    let (mutex, lock) = (Mutex::plain(), RwLock::plain());
    type Call<'a> = &'a (dyn Fn() -> i32 + Sync);
    let exclusive: Call = &|| mutex.lock(Until::Forever);
    let (read, write): (Call, Call) = (&|| lock.read(Until::Forever), &|| lock.write(Until::Forever));
    let cases: [[Call; 3]; 3] = [
        [exclusive, exclusive, &|| mutex.unlock()],
        [read, write, &|| lock.unlock()],
        [write, read, &|| lock.unlock()],
    ];
    for [hold, wait, unlock] in cases {
        let served = AtomicBool::new(false);
        let hog = || {
            thread::scope(|scope| {
                assert_eq!(hold(), 0);
                scope.spawn(|| assert_eq!((wait(), served.swap(true, SeqCst), unlock()), (0, false, 0)));
                while !served.load(SeqCst) {
                    thread::sleep(MS);
                    assert_eq!((unlock(), hold()), (0, 0));
                }
                assert_eq!(unlock(), 0);
            });
        };
        let builder = setpark::Runtime::builder().cpus(1).max_spares(0).time_slice(Duration::from_secs(60));
        with_runtime(builder, |runtime| runtime.run(hog));
    }
}
