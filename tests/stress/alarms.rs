//! Alarms: the program's own code, run from the tick.

use crate::actor::{Actor, steps};
use crate::locks::Tally;
use setpark::interrupt;
use setpark::sync::{Semaphore, SpinLock};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

steps![alarm];

/// A handler shares a spin lock with its own thread, and wakes another.
fn alarm(actor: &mut Actor) {
    let (tally, rung, rings) = (SpinLock::new(Tally::default()), Semaphore::new(0), AtomicU64::new(0));
    let added = actor.together(2, |index, actor| {
        if index == 0 {
            rung.wait();
            return 0;
        }
        let handler = || {
            assert!(interrupt::is_disabled());
            tally.lock().add(|| ());
            rings.fetch_add(1, Relaxed);
            rung.post();
        };
        // SAFETY: the handler only takes a spin lock and posts, and the alarm is dropped here.
        let _alarm = unsafe { interrupt::set_alarm(1, handler) };
        let mut added = 0;
        while rings.load(Relaxed) == 0 {
            tally.lock().add(|| actor.compute());
            added += 1;
        }
        added
    });
    assert_eq!(tally.into_inner().read(), added[1] + rings.into_inner());
}
