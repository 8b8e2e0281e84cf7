//! Priority inheritance: a level is inherited, travels down a chain, follows a change, and is always given back.

use crate::mutex::{add, add_or_give_up, contested};
use crate::{green, join_all, with};
use loom::thread;
use setpark_runtime::internal::model::{Identity, check, check_timed};
use setpark_sync::Mutex;
use std::rc::Rc;

pub const HIGH: u8 = 0;
pub const NORMAL: u8 = 1;
const LOW: u8 = 2;

pub fn at_level(level: u8) -> Identity {
    let thread = Identity::unused();
    thread.set_base_level(level);
    thread
}

/// If the caller never comes to `level`, loom gives up on this loop.
pub fn await_level(level: u8) {
    while Identity::current().level() != level {
        thread::yield_now();
    }
}

#[test]
fn a_waiter_lends_its_level_until_the_unlock() {
    check(3, || {
        let mutex = Rc::new(Mutex::new(0));
        let guard = mutex.lock().unwrap();
        let waiter = at_level(HIGH).spawn(with(&mutex, add));
        await_level(HIGH);
        drop(guard);
        assert_eq!(Identity::current().level(), NORMAL);
        waiter.join().unwrap();
    });
}

#[test]
fn no_inheritance_outlasts_the_lock_however_it_is_released() {
    for starving in [false, true] {
        check_timed(3, move || {
            let mutex = Rc::new(Mutex::new(0));
            let (guard, waiter) = contested(&mutex, starving, || at_level(HIGH).spawn(with(&mutex, add_or_give_up)));
            assert_eq!(Identity::current().level(), HIGH);
            drop(guard);
            assert_eq!(Identity::current().level(), NORMAL);
            waiter.join().unwrap();
            assert_eq!(Identity::current().level(), NORMAL);
        });
    }
}

#[test]
fn a_waiter_that_gives_up_takes_its_level_back() {
    check_timed(3, || {
        let mutex = Rc::new(Mutex::new(0));
        let (_guard, waiter) = contested(&mutex, false, || at_level(HIGH).spawn(with(&mutex, add_or_give_up)));
        assert_eq!(Identity::current().level(), HIGH);
        assert!(!waiter.join().unwrap());
        assert_eq!(Identity::current().level(), NORMAL);
    });
}

/// This is also the program's first use of priorities, before which nobody inherits one.
#[test]
fn the_owner_follows_a_change_of_priority_that_races_with_the_wait() {
    check(2, || {
        let (mutex, raised) = (Rc::new(Mutex::new(0)), Identity::unused());
        let guard = mutex.lock().unwrap();
        let waiter = raised.spawn(with(&mutex, add));
        raised.set_base_level(HIGH);
        await_level(HIGH);
        raised.set_base_level(NORMAL);
        await_level(NORMAL);
        drop(guard);
        waiter.join().unwrap();
    });
}

/// The waiter queued before the first use of priorities, and so passed none to the owner.
#[test]
fn an_owner_that_lowers_itself_inherits_from_an_earlier_waiter() {
    check(3, || {
        let mutex = Rc::new(Mutex::new(0));
        let (guard, waiter) = contested(&mutex, false, || green(&mutex, add));
        Identity::current().set_base_level(LOW);
        await_level(NORMAL);
        drop(guard);
        assert_eq!(Identity::current().level(), LOW);
        waiter.join().unwrap();
    });
}

#[test]
fn a_change_of_priority_that_races_with_the_unlock_leaves_nothing_inherited() {
    check(2, || {
        let (mutex, raised) = (Rc::new(Mutex::new(0)), Identity::unused());
        let (guard, waiter) = contested(&mutex, false, || raised.spawn(with(&mutex, add)));
        let raiser = thread::spawn(move || raised.set_base_level(HIGH));
        drop(guard);
        join_all([waiter, raiser]);
        assert_eq!((Identity::current().level(), raised.level()), (NORMAL, HIGH));
    });
}

#[test]
fn a_level_travels_down_a_chain_and_is_given_back_all_along_it() {
    check(2, || {
        let (locks, middle) = (Rc::new([Mutex::new(0), Mutex::new(0)]), Identity::unused());
        let (inner, high) = (locks[1].lock().unwrap(), at_level(HIGH));
        let shared = locks.clone();
        let holder = middle.spawn(move || {
            let outer = shared[0].lock().unwrap();
            let waiter = high.spawn(with(&shared, |locks| add(&locks[0])));
            add(&shared[1]);
            drop(outer);
            waiter.join().unwrap();
        });
        await_level(HIGH);
        drop(inner);
        holder.join().unwrap();
        assert_eq!((Identity::current().level(), middle.level()), (NORMAL, NORMAL));
    });
}

#[test]
fn the_next_owner_inherits_from_the_waiters_behind_it() {
    for starving in [false, true] {
        check(2, move || {
            let (mutex, first, second) = (Rc::new(Mutex::new(0)), Identity::unused(), Identity::unused());
            // The first is owed the level of the second, once it has the lock and has lowered its own.
            let inherit = move |mutex: &Mutex<u32>| {
                let count = mutex.lock().unwrap();
                first.set_base_level(LOW);
                if *count == 0 {
                    await_level(NORMAL);
                }
            };
            let spawn = || [first.spawn(with(&mutex, inherit)), second.spawn(with(&mutex, add))];
            let (guard, waiters) = contested(&mutex, starving, spawn);
            drop(guard);
            join_all(waiters);
            assert_eq!((first.level(), second.level()), (LOW, NORMAL));
        });
    }
}
