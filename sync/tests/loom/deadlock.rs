//! Deadlock detection: a real cycle panics exactly one of its threads, and no other cycle is ever reported.

use crate::mutex::{add, add_or_give_up, contested};
use crate::{green, join_all};
use loom::thread;
use setpark_runtime::internal::model::{check, check_timed, spawn_green, staged};
use setpark_sync::{Mutex, Semaphore};
use std::panic::{self, AssertUnwindSafe, catch_unwind};
use std::{any::Any, rc::Rc, sync::Once};

type Locks<const N: usize> = [Mutex<u32>; N];

fn locks<const N: usize>() -> Rc<Locks<N>> {
    Rc::new(std::array::from_fn(|_| Mutex::new(0)))
}

fn report_in(panic: &dyn Any) -> Option<&String> {
    panic.downcast_ref::<String>().filter(|text| text.starts_with("deadlock: this wait would close"))
}

/// Calls `wait`. If that reports a deadlock, returns the number of threads that the report names.
pub fn cycle_found_by(wait: impl FnOnce()) -> Option<usize> {
    static QUIET: Once = Once::new();
    QUIET.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| report_in(panic.payload()).map_or_else(|| usual(panic), drop)));
    });
    let panic = catch_unwind(AssertUnwindSafe(wait)).err()?;
    report_in(&*panic).map(|report| report.matches(" waits at ").count()).or_else(|| panic::resume_unwind(panic))
}

/// Takes lock `index`, starts the thread that takes the next, and then wants that next lock. The last wants the first.
///
/// Each holds its first lock before its predecessor asks for it, so the cycle is sure to form.
fn ring<const N: usize>(locks: &Rc<Locks<N>>, index: usize, holding: &dyn Fn()) -> Vec<usize> {
    let guard = locks[index].lock().unwrap();
    holding();
    let next = (index + 1 < N).then(|| {
        let (locks, (parker, unparker)) = (locks.clone(), setpark_runtime::park::setpark());
        let next = spawn_green(move || ring(&locks, index + 1, &|| _ = unparker.unpark()));
        parker.park();
        next
    });
    let found = cycle_found_by(|| add(&locks[(index + 1) % N]));
    drop(guard);
    found.into_iter().chain(next.into_iter().flat_map(|next| next.join().unwrap())).collect()
}

#[test]
fn a_cycle_of_two_panics_exactly_one_thread() {
    check(3, || assert_eq!(ring(&locks::<2>(), 0, &|| ()), [2]));
}

#[test]
fn a_cycle_of_three_panics_exactly_one_thread() {
    check(1, || assert_eq!(ring(&locks::<3>(), 0, &|| ()), [3]));
}

/// The other thread is seen to hold lock 0, and then to want lock 1, but never does both at once.
#[test]
fn an_owner_that_lets_go_before_it_waits_closes_no_cycle() {
    check(4, || {
        let locks = locks::<2>();
        let guard = locks[1].lock().unwrap();
        let other = green(&locks, |locks| locks.iter().for_each(add));
        add(&locks[0]);
        drop(guard);
        other.join().unwrap();
    });
}

/// The same, a link further on: the walk passes through a thread that is really waiting.
#[test]
fn a_chain_whose_far_end_moves_on_closes_no_cycle() {
    check(3, || {
        let locks = locks::<3>();
        let guard = locks[2].lock().unwrap();
        let far = green(&locks, |locks| locks[1..].iter().for_each(add));
        let near = green(&locks, |locks| {
            let _outer = locks[0].lock().unwrap();
            add(&locks[1]);
        });
        add(&locks[0]);
        drop(guard);
        join_all([far, near]);
    });
}

/// The walk passes a waiter, which then gets its lock and ends. A thread that wants ours takes that lock afterwards.
#[test]
fn a_chain_whose_near_end_moves_on_closes_no_cycle() {
    check(2, || {
        let shared = Rc::new((locks::<3>(), Semaphore::new(0), Semaphore::new(0)));
        let (locks, go, _) = &*shared;
        let (guard, threads) = staged(|| {
            let far = green(&shared, |(locks, go, near_has_ended)| {
                let first_hold = locks[1].lock().unwrap();
                go.wait();
                drop(first_hold);
                near_has_ended.wait();
                let _second_hold = locks[1].lock().unwrap();
                add(&locks[2]);
            });
            let near = green(&shared, |(locks, _, has_ended)| {
                locks[0].lock().map(|_outer| add(&locks[1])).unwrap();
                has_ended.post();
            });
            thread::yield_now();
            (locks[2].lock().unwrap(), [far, near])
        });
        go.post();
        add(&locks[0]);
        drop(guard);
        join_all(threads);
    });
}

/// Walks leave shortcuts along a chain that ends at a running thread, just as that thread closes the chain into a
/// cycle.
#[test]
fn no_shortcut_skips_the_thread_that_closes_a_cycle() {
    check(1, || {
        let locks = locks::<3>();
        let link = |from: usize| {
            green(&locks, move |locks| {
                let _held = locks[from].lock().unwrap();
                cycle_found_by(|| add(&locks[from - 1]))
            })
        };
        let (guard, links) = staged(|| {
            let stage = (locks[0].lock().unwrap(), [link(1), link(2)]);
            thread::yield_now();
            stage
        });
        let bystander = green(&locks, |locks| cycle_found_by(|| add(&locks[2])));
        assert_eq!(cycle_found_by(|| add(&locks[2])), Some(3));
        drop(guard);
        assert_eq!((join_all(links), bystander.join().unwrap()), ([None; 2], None));
    });
}

/// An heir owns the lock that it still says it wants.
#[test]
fn a_thread_that_has_just_been_handed_its_lock_closes_no_cycle() {
    check(3, || {
        let mutex = Rc::new(Mutex::new(0));
        let (guard, heir) = contested(&mutex, true, || green(&mutex, add));
        drop(guard);
        add(&mutex);
        heir.join().unwrap();
    });
}

#[test]
fn a_cycle_with_a_deadline_in_it_is_left_to_that_deadline() {
    check_timed(3, || {
        let locks = locks::<2>();
        let guard = locks[0].lock().unwrap();
        let other = green(&locks, |locks| {
            let _outer = locks[1].lock().unwrap();
            add_or_give_up(&locks[0]);
        });
        thread::yield_now();
        add(&locks[1]);
        drop(guard);
        other.join().unwrap();
    });
}
