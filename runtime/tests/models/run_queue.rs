//! A run queue against a thief, and against a joiner that takes a thread from its middle.

use crate::policy::{Cause, tuning::DEFAULT_SLICE};
use crate::policy::{Classes, steal::Steal};
use crate::sched::modelled::{check, new_task};
use crate::sched::run_queue::RunQueue;
use crate::sys::Instant;
use crate::task::{CpuId, Masked, SchedulerId, Task, Unlisted};
use loom::thread::{self, JoinHandle};
use std::{iter, rc::Rc};

type Queues = Rc<[RunQueue; 2]>;

/// Makes them on a thread of its own, as they are too large for the stack that loom gives a model.
fn new_queues() -> Queues {
    let make =
        || Box::new([0, 1].map(|index| RunQueue::new(CpuId { scheduler: SchedulerId(0), index }, DEFAULT_SLICE)));
    Rc::from(thread::Builder::new().stack_size(1 << 16).spawn(make).unwrap().join().unwrap())
}

fn push(queue: &RunQueue, cause: Cause) -> &'static Task {
    let thread = new_task();
    // SAFETY: the task is new, and has no thread.
    queue.push(&Masked::new(), unsafe { Unlisted::new(thread) }, cause, Instant(0));
    thread
}

/// Uses a thread as its worker would, so that loom checks the hand-over, and returns its index.
fn run(thread: Unlisted) -> usize {
    thread.get().stack_class.set(1);
    thread.get().owner().index()
}

fn drain(queue: &RunQueue) -> Vec<usize> {
    iter::from_fn(|| queue.pop(&Masked::new(), None)).map(run).collect()
}

/// Moves up to two threads from queue 0 to queue 1, and runs all that are there.
fn thief(queues: &Queues) -> JoinHandle<Vec<usize>> {
    let queues = queues.clone();
    thread::spawn(move || {
        let masked = Masked::new();
        queues[1].push_all(
            &masked,
            queues[0].steal(&masked, Steal { classes: Classes::ALL, most: 2 }),
            Cause::Moved,
            Instant(0),
        );
        drain(&queues[1])
    })
}

fn assert_each_ran_once(queues: &Queues, mut ran: Vec<usize>, count: usize) {
    ran.sort_unstable();
    assert_eq!(ran, Vec::from_iter(0..count));
    for queue in queues.iter() {
        assert!(queue.is_empty(&Masked::new()) && queue.seems_empty() && queue.glance().len() == 0);
    }
}

#[test]
fn the_owner_and_a_thief_run_each_thread_once() {
    check(3, || {
        let queues = new_queues();
        let thief = thief(&queues);
        for cause in [Cause::Woken, Cause::Preempted, Cause::Woken] {
            push(&queues[0], cause);
        }
        let ran = [drain(&queues[0]), thief.join().unwrap()].concat();
        assert_each_ran_once(&queues, ran, 3);
    });
}

#[test]
fn a_joiner_takes_a_thread_only_from_the_queue_that_holds_it() {
    check(2, || {
        let queues = new_queues();
        push(&queues[0], Cause::Notified);
        let wanted = push(&queues[0], Cause::Notified);
        let thief = thief(&queues);
        let joiner = thread::spawn({
            let queues = queues.clone();
            move || queues.iter().find_map(|queue| queue.take(&Masked::new(), wanted)).map(run)
        });
        let ran = [drain(&queues[0]), thief.join().unwrap(), Vec::from_iter(joiner.join().unwrap())].concat();
        assert_each_ran_once(&queues, ran, 2);
    });
}
