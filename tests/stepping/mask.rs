//! Mask and unmask.

use crate::locks::append;
use crate::sweep::stepped;
use crate::tick::{race, rival_has_started, tick_everywhere};
use setpark::{interrupt, sync::SpinLock, thread};

#[test]
fn a_tick_waits_for_the_last_unmask_and_no_longer() {
    stepped(|| {
        tick_everywhere([[false; 3], [true; 3]], || {
            let subject = || {
                let outer = interrupt::disable();
                let first = rival_has_started();
                let inner = interrupt::disable();
                let second = rival_has_started();
                drop(inner);
                let third = rival_has_started();
                drop(outer);
                [first, second, third]
            };
            race(subject, || assert!(!interrupt::is_disabled())).0
        });
    });
}

#[test]
fn a_masked_yield_happens_at_the_unmask() {
    stepped(|| {
        tick_everywhere([[false, false, true], [true; 3]], || {
            let subject = || {
                let mask = interrupt::disable();
                let before = rival_has_started();
                thread::yield_now();
                let after = rival_has_started();
                drop(mask);
                // A tick may have stopped the rival before its first line.
                thread::yield_now();
                [before, after, rival_has_started()]
            };
            race(subject, || ()).0
        });
    });
}

#[test]
fn an_alarm_never_finds_its_thread_holding_a_spin_lock() {
    stepped(|| {
        // Only the traces have no tick, and so no alarm.
        tick_everywhere([1, 12, 21], || {
            let lock = SpinLock::new(0);
            let handler = || append(&mut lock.try_lock().expect("the alarm interrupted its holder"), 2);
            // SAFETY: the handler only takes a spin lock, and the alarm is dropped before that is.
            let alarm = unsafe { interrupt::set_alarm(1, handler) };
            race(|| append(&mut lock.lock(), 1), || ());
            drop(alarm);
            lock.into_inner()
        });
    });
}
