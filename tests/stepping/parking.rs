//! From `setpark` to `park`, and waking.

use crate::locks::append;
use crate::sweep::stepped;
use crate::tick::{race, started, tick_everywhere};
use setpark::park::{WaitQueue, setpark};
use setpark::sync::SpinLock;
use setpark::thread;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[test]
fn an_unpark_between_setpark_and_park_is_kept() {
    stepped(|| {
        tick_everywhere([(false, None), (true, Some(true))], || {
            let guard = SpinLock::new((false, None));
            let subject = || {
                let mut state = guard.lock();
                if state.0 {
                    return false;
                }
                let (parker, unparker) = setpark();
                state.1 = Some(unparker);
                drop(state);
                parker.park();
                true
            };
            let rival = || std::mem::replace(&mut *guard.lock(), (true, None)).1.map(|sleeper| sleeper.unpark());
            race(subject, rival)
        });
    });
}

#[test]
fn of_two_unparks_exactly_one_wakes() {
    stepped(|| {
        tick_everywhere([(true, false), (false, true)], || {
            let sleeper = OnceLock::new();
            thread::scope(|scope| {
                started(scope, || {
                    let (parker, unparker) = setpark();
                    sleeper.set(unparker).unwrap();
                    parker.park();
                });
                let sleeper = sleeper.get().unwrap();
                race(|| sleeper.unpark(), || sleeper.unpark())
            })
        });
    });
}

#[test]
fn a_threads_token_is_never_lost() {
    stepped(|| {
        tick_everywhere([true], || {
            let (me, sent) = (thread::current(), AtomicBool::new(false));
            let subject = || {
                thread::park();
                sent.load(SeqCst)
            };
            let rival = || {
                sent.store(true, SeqCst);
                me.unpark();
            };
            race(subject, rival).0
        });
    });
}

#[test]
fn a_wait_queues_guard_is_never_preempted_in() {
    stepped(|| {
        tick_everywhere([12, 21], || {
            let queue = WaitQueue::new(0);
            race(|| append(&mut queue.lock(), 1), || append(&mut queue.lock(), 2));
            *queue.lock()
        });
    });
}

#[test]
fn a_wait_queue_wakes_each_waiter_once() {
    stepped(|| {
        tick_everywhere([(2, false), (1, true)], || {
            let queue = WaitQueue::new(());
            thread::scope(|scope| {
                (0..2).for_each(|_| _ = started(scope, || queue.lock().wait()));
                race(|| queue.lock().wake_all(), || queue.lock().wake_one())
            })
        });
    });
}
