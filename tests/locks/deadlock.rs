//! The panic that ends a cycle of waits.

use crate::support::*;
use setpark::sync::{Barrier, Condvar, Mutex, RwLock};
use setpark::thread;

#[test]
fn one_thread_of_a_cycle_panics_and_names_them_all() {
    for size in [2, 3, 50] {
        everywhere(|_| {
            let (locks, all_hold): (Vec<_>, _) = ((0..size).map(|_| Mutex::new(())).collect(), Barrier::new(size));
            let dine = |me: usize| {
                let _own = locks[me].lock();
                all_hold.wait();
                (line!(), quietly(|| drop(locks[(me + 1) % size].lock())))
            };
            let ends: Vec<_> = thread::scope(|scope| {
                let seat =
                    |me| thread::Builder::new().name(format!("seat\n{me}")).spawn_scoped(scope, move || dine(me));
                let diners: Vec<_> = (0..size).map(seat).collect();
                diners.into_iter().map(|diner| diner.unwrap().join().unwrap()).collect()
            });
            let reports: Vec<_> = ends.iter().filter_map(|(_, end)| end.as_ref().err()).collect();
            assert_eq!(reports.len(), 1);
            let report = reports[0].downcast_ref::<String>().unwrap();
            assert_eq!(report.lines().count(), size + 2, "{report}");
            assert_eq!(report.matches(&format!("{}:{}:", file!(), ends[0].0)).count(), size, "{report}");
            assert!((0..size).all(|me| report.contains(&format!("\"seat\\n{me}\" waits"))), "{report}");
        });
    }
}

/// The links join at the tail, so their walks leave shortcuts. Those that lead to the head go stale when it leaves.
#[test]
fn a_long_chain_is_reported_only_when_it_closes() {
    const LINKS: usize = 300;
    in_order(|| {
        let locks: Vec<_> = (0..LINKS + 2).map(|_| Mutex::new(())).collect();
        thread::scope(|scope| {
            let (first, locks) = (locks[0].lock(), &locks);
            let head = scope.spawn(|| {
                let _own = locks[1].lock();
                drop(locks[0].lock());
                panic_of(|| locks[LINKS + 1].lock())
            });
            for [wanted, own] in locks[1..].array_windows() {
                thread::yield_now();
                scope.spawn(|| drop((own.lock(), wanted.lock())));
            }
            let_others_park();
            drop(first);
            assert_eq!(head.join().unwrap().matches(" waits at ").count(), LINKS + 1);
        });
    });
}

#[test]
fn a_cycle_may_pass_through_a_writer() {
    in_order(|| {
        let (mutex, table) = (Mutex::new(()), RwLock::new(()));
        thread::scope(|scope| {
            let _held = mutex.lock();
            scope.spawn(|| drop((table.write(), mutex.lock())));
            let_others_park();
            let report = panic_of(|| table.read());
            assert!(report.contains("for the RwLock") && report.contains("for the Mutex"), "{report}");
        });
    });
}

#[test]
fn a_timed_wait_is_no_deadlock() {
    in_order(|| {
        let (first, second) = (Mutex::new(()), Mutex::new(()));
        thread::scope(|scope| {
            let _held = first.lock();
            let other = scope.spawn(|| (second.lock(), first.lock_timeout(10 * MS)).1.is_err());
            thread::yield_now();
            assert!(second.lock().is_ok());
            assert!(other.join().unwrap());
        });
    });
}

#[test]
fn a_cycle_closed_on_leaving_a_condvar_leaves_the_mutex_to_its_holder() {
    in_order(|| {
        let (outer, inner, changed) = (Mutex::new(()), Mutex::new(0), Condvar::new());
        thread::scope(|scope| {
            let held = outer.lock();
            scope.spawn(|| {
                let mut inner = inner.lock().unwrap();
                changed.notify_one();
                *inner += outer.lock().map(|_| 1).unwrap();
            });
            let report = quietly(|| changed.wait(inner.lock().unwrap())).unwrap_err();
            assert!(message_of(&*report).contains("close a cycle"));
            assert!(inner.try_lock().is_err());
            drop(held);
        });
        assert_eq!(inner.into_inner().unwrap(), 1);
    });
}

#[test]
fn locks_taken_in_order_are_never_reported() {
    everywhere(|_| {
        let locks = [(); 4].map(|()| Mutex::new(0));
        thread::scope(|scope| {
            for me in 0..12 {
                let locks = &locks;
                scope.spawn(move || {
                    for round in me..me + 300 {
                        let (low, high) = [(0, 1), (1, 2), (2, 3), (0, 3), (1, 3)][round % 5];
                        let _low = locks[low].lock().unwrap();
                        thread::yield_now();
                        *locks[high].lock().unwrap() += 1;
                    }
                });
            }
        });
        assert_eq!(locks.map(|lock| lock.into_inner().unwrap()).iter().sum::<u32>(), 12 * 300);
    });
}

#[test]
fn a_timed_wait_for_ones_own_lock_times_out() {
    everywhere(|_| {
        let (mutex, table) = (Mutex::new(()), RwLock::new(()));
        let _held = (mutex.lock(), table.write());
        assert!(mutex.lock_timeout(MS).is_err() && table.read_timeout(MS).is_err() && table.write_timeout(MS).is_err());
        assert!(panic_of(|| mutex.lock_timeout(std::time::Duration::MAX)).contains("already holds"));
    });
}
