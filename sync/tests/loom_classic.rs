//! loom models of the classic locks. loom's cell reports any access that a lock fails to order.
#![cfg(loom)]

use loom::{cell::Cell, thread};
use setpark_runtime::internal::model::{check, spawn_green};
use setpark_sync::SpinLock;
use setpark_sync::classic::lock_api::RawMutex;
use setpark_sync::classic::{CompareAndSwap, Futex, Lock, Queue, SpinThenYield, TestAndSet, Ticket};
use setpark_sync::classic::{Peterson, sleep, wakeup};
use std::rc::Rc;

type Count<R> = Rc<Lock<R, Cell<u32>>>;

fn count<R: RawMutex + Default>() -> Count<R> {
    Rc::new(Lock::from_raw(R::default(), Cell::new(0)))
}

fn add<R: RawMutex>(count: &Count<R>, times: u32) -> impl FnOnce() + use<R> {
    let count = count.clone();
    move || (0..times).for_each(|_| increment(&count.lock()))
}

fn increment(cell: &Cell<u32>) {
    cell.set(cell.get() + 1);
}

/// Two threads, as loom would let two spinners take turns for ever. One locks, tries, and locks again.
fn excludes_and_lets_both_through<R: RawMutex + Default + 'static>() {
    check(3, || {
        let count = count::<R>();
        let other = spawn_green(add(&count, 1));
        add(&count, 1)();
        let got_it = count.try_lock().map(|cell| increment(&cell)).is_some();
        add(&count, 1)();
        other.join().unwrap();
        assert_eq!(count.try_lock().expect("it is free").get(), 3 + u32::from(got_it));
    });
}

macro_rules! models {
    ($($name:ident: $lock:ty),*) => {$(
        #[test]
        fn $name() {
            excludes_and_lets_both_through::<$lock>();
        }
    )*};
}

models! {
    test_and_set_excludes: TestAndSet,
    compare_and_swap_excludes: CompareAndSwap,
    ticket_excludes: Ticket,
    spin_then_yield_excludes: SpinThenYield,
    queue_excludes: Queue,
    futex_excludes: Futex
}

#[test]
fn futex_forgets_no_second_sleeper() {
    check(2, || {
        let count = count::<Futex>();
        let guard = count.lock();
        let others = [spawn_green(add(&count, 1)), thread::spawn(add(&count, 1))];
        drop(guard);
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(count.lock().get(), 2);
    });
}

#[test]
fn peterson_excludes() {
    check(3, || {
        // loom has no scoped threads.
        let lock = Box::into_raw(Box::new(Peterson::new(0)));
        // SAFETY: the box is freed only below, once both handles are gone.
        let [mut mine, mut theirs] = unsafe { &mut *lock }.handles();
        let other = thread::spawn(move || *theirs.lock() += 1);
        (0..2).for_each(|_| *mine.lock() += 1);
        other.join().unwrap();
        // SAFETY: it came from a box, and the handles are no longer used.
        assert_eq!(unsafe { Box::from_raw(lock) }.into_inner(), 3);
    });
}

#[test]
fn a_wakeup_cannot_fall_between_the_test_and_the_sleep() {
    for still_locked in [false, true] {
        check(3, move || {
            let done = Rc::new(SpinLock::new(false));
            let awaited = done.clone();
            let sleeper = spawn_green(move || {
                let mut guard = awaited.lock();
                if !*guard {
                    guard = sleep(&*awaited, guard);
                }
                *guard
            });
            let mut guard = done.lock();
            *guard = true;
            let guard = still_locked.then_some(guard);
            wakeup(&*done);
            drop(guard);
            assert!(sleeper.join().unwrap());
        });
    }
}
