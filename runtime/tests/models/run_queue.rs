//! A run queue against a thief, and against a joiner that takes a thread from its middle.

use super::{check, new_record};
use crate::interrupt::Masked;
use crate::sched::lanes::{LaneSet, Placement};
use crate::sched::record::{Record, Unlisted};
use crate::sched::run_queue::RunQueue;
use loom::thread::{self, JoinHandle};
use std::{iter, rc::Rc};

type Queues = Rc<[RunQueue; 2]>;

fn push(queue: &RunQueue, placement: Placement) -> &'static Record {
    let thread = new_record();
    // SAFETY: the record is new, and has no thread.
    queue.push(&Masked::new(), unsafe { Unlisted::new(thread) }, placement);
    thread
}

/// Uses a thread as its worker would, so that loom checks the hand-over, and returns its index.
fn run(thread: Unlisted) -> usize {
    thread.record().stack_class.set(1);
    thread.record().owner().index()
}

fn drain(queue: &RunQueue) -> Vec<usize> {
    iter::from_fn(|| queue.pop(&Masked::new(), LaneSet::ALL)).map(run).collect()
}

/// Moves up to two threads from queue 0 to queue 1, and runs all that are there.
fn thief(queues: &Queues) -> JoinHandle<Vec<usize>> {
    let queues = queues.clone();
    thread::spawn(move || {
        let masked = Masked::new();
        queues[1].push_all(&masked, queues[0].steal(&masked, LaneSet::ALL, 2), None);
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
        let queues = Rc::new([RunQueue::new(), RunQueue::new()]);
        let thief = thief(&queues);
        for placement in [Placement::Next, Placement::Spent, Placement::Next] {
            push(&queues[0], placement);
        }
        let ran = [drain(&queues[0]), thief.join().unwrap()].concat();
        assert_each_ran_once(&queues, ran, 3);
    });
}

#[test]
fn a_joiner_takes_a_thread_only_from_the_queue_that_holds_it() {
    check(2, || {
        let queues = Rc::new([RunQueue::new(), RunQueue::new()]);
        push(&queues[0], Placement::Fresh);
        let wanted = push(&queues[0], Placement::Fresh);
        let thief = thief(&queues);
        let joiner = thread::spawn({
            let queues = queues.clone();
            move || queues.iter().find_map(|queue| queue.take(&Masked::new(), wanted)).map(run)
        });
        let ran = [drain(&queues[0]), thief.join().unwrap(), Vec::from_iter(joiner.join().unwrap())].concat();
        assert_each_ran_once(&queues, ran, 2);
    });
}
