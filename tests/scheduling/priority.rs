//! Priorities and their inheritance.

use crate::support::*;
use setpark::sync::{Mutex, RwLock, Semaphore, SpinLock};
use setpark::thread;
use setpark::thread::Priority::{self, High, Low, Normal};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// The order in which things happened.
#[derive(Default)]
struct Log(SpinLock<Vec<&'static str>>);

impl Log {
    fn note(&self, event: &'static str) {
        self.0.lock().push(event);
    }

    fn read(self) -> String {
        self.0.into_inner().join(" ")
    }
}

const CAST: [(Priority, &str); 5] = [(Low, "l"), (Normal, "n1"), (High, "h1"), (Normal, "n2"), (High, "h2")];

#[test]
fn higher_threads_run_first() {
    let log = Log::default();
    in_order(|| {
        thread::current().set_priority(High);
        let log = &log;
        thread::scope(|scope| CAST.map(|(priority, name)| _ = spawn_at(scope, priority, move || log.note(name))));
    });
    assert_eq!(log.read(), "h1 h2 n1 n2 l");
}

/// Queues the cast through `wait`, raises the low one if `promote`, and calls `release`.
fn order_of_waking(promote: bool, wait: impl Fn(&dyn Fn()) + Sync, release: impl FnOnce()) -> String {
    let log = Log::default();
    thread::scope(|scope| {
        let (log, wait) = (&log, &wait);
        let cast = CAST.map(|(priority, name)| {
            let waiter = spawn_at(scope, priority, move || wait(&|| log.note(name)));
            let_others_park();
            waiter
        });
        if promote {
            cast[0].thread().set_priority(High);
            let_others_park();
        }
        release();
    });
    log.read()
}

#[test]
fn waiters_wake_by_priority_then_arrival() {
    for (promote, expected) in [(false, "h1 h2 n1 n2 l"), (true, "l h1 h2 n1 n2")] {
        in_order(|| {
            let (mutex, table, permits) = (Mutex::new(()), RwLock::new(()), Semaphore::new(0));
            let held = (mutex.lock(), table.write());
            assert_eq!(
                order_of_waking(promote, |note| mutex.lock().map(|_held| note()).unwrap(), || drop(held.0)),
                expected
            );
            assert_eq!(
                order_of_waking(promote, |note| table.write().map(|_held| note()).unwrap(), || drop(held.1)),
                expected
            );
            assert_eq!(order_of_waking(promote, |note| (permits.acquire(), note()).1, || permits.post()), expected);
        });
    }
}

#[test]
fn a_change_moves_a_runnable_thread_and_lowering_oneself_gives_way() {
    let log = Log::default();
    in_order(|| {
        thread::scope(|scope| {
            spawn_at(scope, Low, || log.note("raised")).thread().set_priority(High);
            log.note("main");
            scope.spawn(|| log.note("normal"));
            thread::current().set_priority(Low);
            log.note("lowered");
        });
    });
    assert_eq!(log.read(), "raised main normal lowered");
}

#[test]
fn lower_threads_get_a_share() {
    everywhere(|cpus| {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            thread::current().set_priority(High);
            (0..2 * cpus).for_each(|_| _ = spawn_at(scope, High, || spin_until(&done)));
            spawn_at(scope, Low, || done.store(true, SeqCst));
        });
        assert!(done.into_inner());
    });
}

#[test]
fn high_threads_from_one_cpu_displace_normal_ones_on_all() {
    for cpus in cpu_counts() {
        let [builder, _] = both_ticks(cpus);
        let work = [Normal, High].map(|_| AtomicUsize::new(0));
        let done = AtomicBool::new(false);
        let compute = |total: &AtomicUsize| {
            while !done.load(SeqCst) {
                (0..10_000).for_each(|step| _ = std::hint::black_box(step));
                total.fetch_add(1, SeqCst);
            }
        };
        with_runtime(builder.max_spares(0), |runtime| {
            let wait_for_ticks = |each: u64| {
                let goal = runtime.metrics().preemptions + each * cpus as u64;
                while runtime.metrics().preemptions < goal {
                    thread::sleep(5 * MS);
                }
            };
            runtime.run(|| {
                thread::scope(|scope| {
                    thread::current().set_priority(High);
                    (0..4 * cpus).for_each(|_| _ = scope.spawn(|| compute(&work[0])));
                    wait_for_ticks(3);
                    (0..cpus).for_each(|_| _ = spawn_at(scope, High, || compute(&work[1])));
                    wait_for_ticks(3);
                    work.iter().for_each(|total| total.store(0, SeqCst));
                    wait_for_ticks(32);
                    done.store(true, SeqCst);
                });
            });
        });
        // Their share is one slice in 16. Had they kept half of the CPUs, it would be one in two.
        let [normal, high] = work.map(AtomicUsize::into_inner);
        assert!(2 * normal < high, "{normal} units of normal work to {high} of high");
    }
}

/// A low thread holds the first of `length` locks, and each later holder waits for the one before.
fn order_down_a_chain<L: Default + Sync>(length: usize, hold: fn(&L, &dyn Fn())) -> String {
    let (log, go, locks): (_, _, Vec<L>) =
        (Log::default(), Semaphore::new(0), (0..length).map(|_| L::default()).collect());
    in_order(|| {
        thread::scope(|scope| {
            spawn_at(scope, Low, || {
                hold(&locks[0], &|| (go.wait(), log.note("low")).1);
                log.note("waived");
            });
            for pair in locks.windows(2) {
                spawn_at(scope, Low, move || hold(&pair[1], &|| hold(&pair[0], &|| ())));
            }
            let_others_park();
            thread::current().set_priority(High);
            scope.spawn(|| log.note("normal"));
            go.post();
            hold(&locks[length - 1], &|| log.note("high"));
        });
    });
    log.read()
}

#[test]
fn a_holder_inherits_down_any_chain_and_waives_on_release() {
    for length in [1, 2, 300] {
        let by_mutex = order_down_a_chain::<Mutex<()>>(length, |lock, f| lock.lock().map(|_held| f()).unwrap());
        let by_writer = order_down_a_chain::<RwLock<()>>(length, |lock, f| lock.write().map(|_held| f()).unwrap());
        assert_eq!([by_mutex, by_writer], ["low high normal waived"; 2]);
    }
}

#[test]
fn a_waiter_that_gives_up_takes_its_loan_back() {
    let (log, go, lock) = (Log::default(), Semaphore::new(0), Mutex::new(()));
    in_order(|| {
        thread::scope(|scope| {
            let low = spawn_at(scope, Low, || (lock.lock(), go.wait(), log.note("low")).2);
            let_others_park();
            thread::current().set_priority(High);
            assert!(lock.lock_timeout(5 * MS).is_err());
            assert_eq!(low.thread().priority(), Low);
            go.post();
            scope.spawn(|| log.note("normal"));
        });
    });
    assert_eq!(log.read(), "normal low");
}

#[test]
fn a_wait_that_began_before_any_priority_was_set_lends_too() {
    success_of(&mut child_test(|| {
        let (log, lock) = (Log::default(), Mutex::new(()));
        in_order(|| {
            thread::scope(|scope| {
                let held = lock.lock();
                scope.spawn(|| (lock.lock(), log.note("waiter")).1);
                thread::yield_now();
                thread::current().set_priority(Low);
                scope.spawn(|| {
                    (0..100).for_each(|_| thread::yield_now());
                    log.note("normal");
                });
                thread::yield_now();
                drop(held);
            });
        });
        assert_eq!(log.read(), "waiter normal");
    }));
}
