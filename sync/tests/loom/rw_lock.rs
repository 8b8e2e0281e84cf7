//! The reader-writer lock.

use crate::deadlock::cycle_found_by;
use crate::inheritance::{HIGH, NORMAL, at_level, await_level};
use crate::{A_WHILE, green, join_all, starve, with};
use loom::thread;
use setpark_runtime::internal::model::{Identity, check, check_timed, staged};
use setpark_sync::{Barrier, Mutex, RwLock, RwLockWriteGuard};
use std::rc::Rc;

type Lock = RwLock<u32>;

/// Takes the lock in some way, and says by how much it raised the count.
type Use = fn(&Lock) -> u32;

fn read(lock: &Lock) -> u32 {
    std::hint::black_box(*lock.read().unwrap());
    0
}

fn write(lock: &Lock) -> u32 {
    *lock.write().unwrap() += 1;
    1
}

fn read_or_give_up(lock: &Lock) -> u32 {
    std::hint::black_box(lock.read_timeout(A_WHILE).ok().map(|count| *count));
    0
}

fn write_or_give_up(lock: &Lock) -> u32 {
    lock.write_timeout(A_WHILE).map(|mut count| *count += 1).is_ok().into()
}

/// The lock is free for both kinds, and has lost no write.
fn assert_at_rest(lock: &Lock, count: u32) {
    assert_eq!(*lock.try_read().unwrap(), count);
    assert_eq!(*lock.try_write().unwrap(), count);
}

#[test]
fn readers_and_writers_exclude_each_other_and_all_get_through() {
    for [mine, first, second] in [[write, read, read], [read, write, read], [read, write, write], [write, write, read]]
    {
        check(1, move || {
            let lock = Rc::new(Lock::new(0));
            let others = [green(&lock, first), thread::spawn(with(&lock, second))];
            assert_at_rest(&lock, mine(&lock) + join_all(others).iter().sum::<u32>());
        });
    }
}

#[test]
fn two_threads_take_turns_in_every_way() {
    for [mine, other] in [[read as Use, write], [write, read], [write, write]] {
        check(3, move || {
            let lock = Rc::new(Lock::new(0));
            let other = green(&lock, other);
            assert_at_rest(&lock, mine(&lock) + mine(&lock) + other.join().unwrap());
        });
    }
}

/// Has two threads queue behind a writer, who leaves and at once tries to read, so that the woken one can lose.
fn queue_behind_a_writer(starving: bool, waiters: [Use; 2]) {
    let lock = Rc::new(Lock::new(0));
    let (mut guard, waiters) = staged(|| {
        let (guard, waiters) = (lock.write().unwrap(), waiters.map(|waiter| green(&lock, waiter)));
        thread::yield_now();
        (if starving { starve(guard, || lock.try_write().unwrap()) } else { guard }, waiters)
    });
    *guard += 1;
    drop(guard);
    if let Ok(_barged) = lock.try_read() {
        thread::yield_now();
    }
    assert_at_rest(&lock, 1 + join_all(waiters).iter().sum::<u32>());
}

#[test]
fn an_unlock_strands_nobody_behind_the_first_waiter() {
    for starving in [false, true] {
        check(1, move || queue_behind_a_writer(starving, [read, read]));
        for waiters in [[read as Use, write], [write, read], [write, write]] {
            check(2, move || queue_behind_a_writer(starving, waiters));
        }
    }
}

#[test]
fn a_waiter_that_gives_up_strands_nobody_behind_it() {
    for starving in [false, true] {
        for waiters in [[read_or_give_up, write], [write_or_give_up, read], [write_or_give_up, write]] {
            check_timed(2, move || queue_behind_a_writer(starving, waiters));
        }
    }
}

#[test]
fn a_writer_that_gives_up_lets_the_readers_behind_it_join_the_others() {
    check_timed(3, || {
        let lock = Rc::new(Lock::new(0));
        let guard = lock.read().unwrap();
        assert_eq!(join_all([green(&lock, write_or_give_up), green(&lock, read)]), [0, 0]);
        assert!(lock.try_read().is_ok(), "readers are still kept out");
        drop(guard);
        assert_at_rest(&lock, 0);
    });
}

#[test]
fn the_last_reader_and_a_timed_writer_agree_on_who_has_the_lock() {
    for starving in [false, true] {
        check_timed(3, move || {
            let lock = Rc::new(Lock::new(0));
            let (guard, writer) = staged(|| {
                let (guard, writer) = (lock.read().unwrap(), green(&lock, write_or_give_up));
                thread::yield_now();
                (if starving { starve(guard, || lock.try_read().unwrap()) } else { guard }, writer)
            });
            assert_eq!(*guard, 0);
            drop(guard);
            assert_at_rest(&lock, writer.join().unwrap());
        });
    }
}

#[test]
fn readers_that_are_woken_together_hold_the_lock_together() {
    check(1, || {
        let shared = Rc::new((Lock::new(0), Barrier::new(2)));
        let meet = |(lock, both): &(Lock, Barrier)| lock.read().map(|_guard| drop(both.wait())).unwrap();
        let (guard, readers) = staged(|| {
            let stage = (shared.0.write().unwrap(), [green(&shared, meet), green(&shared, meet)]);
            thread::yield_now();
            stage
        });
        drop(guard);
        join_all(readers);
    });
}

/// A turn takes no time under loom, so the second reader is late. It must still get in ahead of the writer.
#[test]
fn readers_keep_their_turn_while_they_overlap() {
    check(1, || {
        let shared = Rc::new((Lock::new(0), Barrier::new(2)));
        let meet = |(lock, both): &(Lock, Barrier)| lock.read().map(|_guard| drop(both.wait())).unwrap();
        let (guard, threads) = staged(|| {
            let guard = shared.0.write().unwrap();
            let threads = [green(&shared, meet), green(&shared, |(lock, _)| _ = write(lock)), green(&shared, meet)];
            thread::yield_now();
            (guard, threads)
        });
        drop(guard);
        join_all(threads);
        assert_at_rest(&shared.0, 1);
    });
}

#[test]
fn a_lock_that_is_kept_for_writers_is_opened_again_whoever_gives_up() {
    for waiters in [[write_or_give_up as Use, read_or_give_up], [write, read_or_give_up]] {
        check_timed(2, move || queue_behind_a_writer(false, waiters));
    }
}

#[test]
fn a_downgrade_admits_readers_and_no_writer() {
    for (other, reads) in [(read as Use, true), (write, false)] {
        check(3, move || {
            let lock = Rc::new(Lock::new(0));
            let mut guard = lock.write().unwrap();
            let thread = green(&lock, other);
            *guard += 1;
            let guard = RwLockWriteGuard::downgrade(guard);
            assert_eq!(*guard, 1);
            // A reader gets through while we still hold it.
            let _still_held = reads.then_some(guard);
            let added = thread.join().unwrap();
            assert_eq!(*lock.try_read().unwrap(), 1 + added);
        });
    }
}

#[test]
fn a_writer_inherits_from_a_reader_until_it_downgrades() {
    check(3, || {
        let lock = Rc::new(Lock::new(0));
        let guard = lock.write().unwrap();
        let reader = at_level(HIGH).spawn(with(&lock, read));
        await_level(HIGH);
        let _guard = RwLockWriteGuard::downgrade(guard);
        assert_eq!(Identity::current().level(), NORMAL);
        reader.join().unwrap();
    });
}

#[test]
fn a_cycle_through_a_writer_and_a_mutex_panics_exactly_one_thread() {
    check(2, || {
        let locks = Rc::new((Lock::new(0), Mutex::new(()), Barrier::new(2)));
        let other = green(&locks, |(lock, mutex, both)| {
            let _held = mutex.lock().unwrap();
            both.wait();
            cycle_found_by(|| _ = read(lock))
        });
        let held = locks.0.write().unwrap();
        locks.2.wait();
        let mine = cycle_found_by(|| drop(locks.1.lock()));
        drop(held);
        assert_eq!(mine.xor(other.join().unwrap()), Some(2));
    });
}
