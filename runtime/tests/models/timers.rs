//! A CPU's timer against a wake, and against the thread's next timer.

use crate::policy::Cause;
use crate::sched::modelled::{calls, check, turn_green};
use crate::sched::timers::Timers;
use crate::sys::Instant;
use crate::task::{Masked, Outcome, Wait};
use loom::thread;
use std::rc::Rc;

const SOON: Instant = Instant(1);

#[test]
fn a_timer_and_a_wake_enqueue_the_thread_once_and_leave_its_links_free() {
    check(3, || {
        turn_green();
        let (me, mut masked) = (calls::current(), Masked::new());
        let (timers, other_cpus) = (Rc::new(Timers::new()), Timers::new());
        // SAFETY: the thread has no timer, and the wait is in its task.
        unsafe { timers.arm(&masked, me, &me.token, SOON) };
        let monitor = thread::spawn({
            let timers = timers.clone();
            move || {
                let masked = Masked::new();
                if let Some(thread) = timers.expire(&masked, SOON).pop_front() {
                    calls::ready(&masked, thread, Cause::Outside);
                }
            }
        });
        // SAFETY: as above.
        let waker = thread::spawn(|| calls::deliver(&Masked::new(), unsafe { Wait::wake(&me.token) }, Cause::Woken));
        // The deadline is the heap's business here, as in `block_timed`.
        let outcome = calls::block(&mut masked, &me.token, Instant::NEVER);
        // SAFETY: the first timer has fired or is cancelled before the second is armed.
        unsafe {
            if outcome != Outcome::TimedOut {
                timers.cancel(&masked, me);
            }
            other_cpus.arm(&masked, me, &me.exit, SOON);
        }
        [monitor, waker].into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!((timers.earliest(), me.exit.outcome()), (Instant::NEVER, None));
    });
}
