//! The table in which green threads wait for pthread locks, beside a lock that stands in for glibc's.
//!
//! The waiters never try again on a timer here, so a lost wake is a deadlock.

use crate::sched::modelled::{check, spawn_green};
use crate::sys::Instant;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sys::atomic::{AtomicBool, fence};
use shipped::{Bucket, Parked, Want};
use std::{rc::Rc, time::Duration};

#[path = "../../src/routing/c_locks/bucket.rs"]
mod shipped;

const MUTEX: usize = 8;
const COND: usize = 16;
const SOON: Instant = Instant(1);

struct Locks {
    bucket: Bucket,
    locked: AtomicBool,
}

impl Locks {
    fn locked() -> Rc<Self> {
        Rc::new(Self { bucket: Bucket::new(), locked: AtomicBool::new(true) })
    }

    fn lock(&self, deadline: Instant) -> bool {
        let try_lock = || self.locked.compare_exchange(false, true, Acquire, Relaxed).ok();
        self.bucket.acquire((MUTEX, Want::Exclusive), deadline, Duration::MAX, try_lock).is_some()
    }

    /// The fence stands for the order that the hardware keeps between glibc's release and a later SeqCst load.
    fn release(&self) {
        self.locked.swap(false, Release);
        fence(SeqCst);
    }

    fn unlock(&self) {
        self.release();
        if self.bucket.is_in_use() {
            self.bucket.released(MUTEX);
        }
    }
}

#[test]
fn an_unlock_finds_the_waiter_or_the_waiter_finds_the_lock_free() {
    check(4, || {
        let locks = Locks::locked();
        let theirs = locks.clone();
        let waiter = spawn_green(move || theirs.lock(Instant::NEVER));
        locks.unlock();
        assert!(waiter.join().unwrap());
    });
}

#[test]
fn no_wake_is_lost_to_a_waiter_that_gives_up() {
    check(2, || {
        let locks = Locks::locked();
        let waiters = [SOON, Instant::NEVER].map(|deadline| {
            let locks = locks.clone();
            spawn_green(move || locks.lock(deadline).then(|| locks.unlock()).is_some())
        });
        locks.unlock();
        let [_, patient] = waiters.map(|waiter| waiter.join().unwrap());
        assert!(patient);
    });
}

#[test]
fn a_signal_from_the_next_holder_of_the_mutex_finds_the_waiter() {
    check(3, || {
        let locks = Locks::locked();
        let theirs = locks.clone();
        let waiter = spawn_green(move || {
            let unlock = || (theirs.release(), true).1;
            theirs.bucket.park((COND, Want::Signal), Instant::NEVER, unlock, || _ = theirs.bucket.released(MUTEX))
        });
        let signaller = spawn_green(move || {
            locks.lock(Instant::NEVER);
            if locks.bucket.is_in_use() {
                locks.bucket.signal(COND, 1);
            }
        });
        signaller.join().unwrap();
        assert_eq!(waiter.join().unwrap(), Parked::Woken);
    });
}
