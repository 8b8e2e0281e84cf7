//! The wait queue: wakes against waits, timeouts and changes of priority.

use crate::{A_WHILE, as_both_kinds};
use loom::thread;
use setpark_runtime::internal::Request;
use setpark_runtime::internal::atomic::{AtomicBool, Ordering::Relaxed};
use setpark_runtime::internal::model::{Identity, check, spawn_green};
use setpark_runtime::park::WaitQueue;
use std::rc::Rc;

type Gate = Rc<WaitQueue<bool>>;

fn pass(gate: &Gate) -> impl FnOnce() + use<> {
    let gate = gate.clone();
    move || {
        let open = gate.lock();
        if !*open {
            open.wait();
            assert!(*gate.lock(), "the wait ended early");
        }
    }
}

fn open(gate: &Gate) {
    let mut open = gate.lock();
    *open = true;
    open.wake_all();
}

#[test]
fn a_wake_between_the_guards_release_and_the_park_is_kept() {
    as_both_kinds(4, || {
        let gate = Gate::default();
        let opener = thread::spawn({
            let gate = gate.clone();
            move || open(&gate)
        });
        pass(&gate)();
        opener.join().unwrap();
    });
}

#[test]
fn wake_all_reaches_any_mix_of_green_and_os_threads() {
    for green in 0..=2 {
        check(2, move || {
            let gate = Gate::default();
            let spawn = |index| if index < green { spawn_green(pass(&gate)) } else { thread::spawn(pass(&gate)) };
            let waiters = [0, 1].map(spawn);
            open(&gate);
            waiters.into_iter().for_each(|waiter| waiter.join().unwrap());
        });
    }
}

#[test]
fn a_wake_is_never_spent_on_a_waiter_that_reports_a_timeout() {
    as_both_kinds(4, || {
        let queue = Rc::new(WaitQueue::new(()));
        let waker = thread::spawn({
            let queue = queue.clone();
            move || queue.lock().wake_one()
        });
        let woken = queue.lock().wait_timeout(A_WHILE);
        // The same record waits again, and must not find what is left of the first wait.
        assert!(!WaitQueue::new(()).lock().wait_timeout(A_WHILE));
        assert_eq!(woken, waker.join().unwrap());
        assert!(queue.lock().is_empty());
    });
}

#[test]
fn a_change_of_priority_neither_ends_a_wait_nor_loses_its_wake() {
    check(2, || {
        let (gate, waiter) = (Gate::default(), Identity::unused());
        let threads = [waiter.spawn(pass(&gate)), thread::spawn(move || waiter.set_base_level(0))];
        open(&gate);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn a_change_of_priority_neither_makes_nor_loses_a_timeout() {
    check(2, || {
        let (queue, waiter) = (Rc::new(WaitQueue::new(())), Identity::unused());
        let waited_in = queue.clone();
        let woken = waiter.spawn(move || waited_in.lock().wait_timeout(A_WHILE));
        let raiser = thread::spawn(move || waiter.set_base_level(0));
        let counted = queue.lock().wake_one();
        raiser.join().unwrap();
        assert_eq!(woken.join().unwrap(), counted);
        assert!(queue.lock().is_empty());
    });
}

#[test]
fn a_waiter_whose_priority_rises_takes_its_new_place() {
    check(3, || {
        let (gate, raised) = (Gate::default(), Identity::unused());
        let waiter = raised.spawn(pass(&gate));
        raised.set_base_level(0);
        // If it never does, loom gives up on this loop.
        while gate.lock().first_waiter(()).is_none_or(|first| first.level() != 0) {
            thread::yield_now();
        }
        open(&gate);
        waiter.join().unwrap();
    });
}

/// A level is not one of loom's atomics, so a flag stands for it.
#[test]
fn the_reason_for_a_nudge_that_finds_a_wait_ended_is_seen_in_the_next() {
    as_both_kinds(3, || {
        let (queue, changed, me) = (WaitQueue::new(()), Rc::new(AtomicBool::new(false)), Identity::current());
        let raiser = thread::spawn({
            let changed = changed.clone();
            move || {
                changed.store(true, Relaxed);
                me.set_base_level(0);
            }
        });
        let request = Request::new(());
        _ = queue.lock().wait_with(request, || (), |queue| _ = queue.wake_one());
        _ = queue.lock().wait_with(request, || (), |queue| _ = changed.load(Relaxed) && queue.wake_one());
        raiser.join().unwrap();
    });
}
