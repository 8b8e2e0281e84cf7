//! A thread's start and exit.

use crate::sweep::stepped;
use crate::tick::{race, tick_everywhere};
use setpark::thread;
use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

static DESTROYED: AtomicU32 = AtomicU32::new(0);

struct Own(Cell<u32>);

impl Drop for Own {
    fn drop(&mut self) {
        DESTROYED.fetch_add(self.0.get(), SeqCst);
    }
}

thread_local!(static OWN: Own = const { Own(Cell::new(0)) });

/// Sets the thread's own value, and returns what it was: zero, unless the thread has been given another's.
fn claim(value: u32) -> u32 {
    OWN.with(|own| own.0.replace(value))
}

#[test]
fn a_thread_starts_fresh_and_has_ended_when_it_is_joined() {
    stepped(|| {
        tick_everywhere([((0, 1), (0, 2), 3)], || {
            let life = |value| {
                let found = thread::spawn(move || claim(value)).join().unwrap();
                (found, DESTROYED.load(SeqCst) & value)
            };
            let (subject, rival) = race(|| life(1), || life(2));
            (subject, rival, DESTROYED.swap(0, SeqCst))
        });
    });
}

#[test]
fn a_scope_outlasts_a_detached_thread() {
    stepped(|| {
        tick_everywhere([(7, 8)], || {
            let life = |value| {
                let mut borrowed = 0;
                thread::scope(|scope| _ = scope.spawn(|| borrowed = value));
                borrowed
            };
            race(|| life(7), || life(8))
        });
    });
}
