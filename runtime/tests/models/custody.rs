//! The keeper's trimming of a stack, against the workers that park and resume its thread.

use crate::sched::modelled::check;
use crate::task::Custody;
use loom::{cell::UnsafeCell, thread};
use std::rc::Rc;

#[test]
fn the_keeper_never_has_a_stack_that_a_thread_is_running_on() {
    check(3, || {
        // loom fails the model if two accesses to the pages are not ordered.
        let stack = Rc::new((Custody::new(), UnsafeCell::new(0)));
        let keeper = thread::spawn({
            let stack = stack.clone();
            move || stack.0.lend(|| stack.1.with_mut(drop))
        });
        for _ in 0..3 {
            stack.0.claim();
            stack.1.with_mut(drop);
            stack.0.release();
        }
        keeper.join().unwrap();
    });
}
