//! A CPU going idle against new work. A CPU that sleeps through it is a deadlock, which loom reports.

use crate::policy::{Cause, tuning::DEFAULT_SLICE};
use crate::sched::idle::{Idlers, Urgency};
use crate::sched::modelled::{check, new_task};
use crate::sched::run_queue::RunQueue;
use crate::sched::timers::Timers;
use crate::sys::Instant;
use crate::task::{CpuId, Masked, SchedulerId, Unlisted, Wait};
use loom::thread::{self, JoinHandle};
use std::rc::Rc;

const SOON: Instant = Instant(1);

/// Idle CPUs, and the one queue that they take work from.
struct Machine {
    idlers: Idlers,
    queue: RunQueue,
}

impl Machine {
    fn new(cpus: usize) -> Rc<Self> {
        Rc::new(Self {
            idlers: Idlers::new(cpus),
            queue: RunQueue::new(CpuId { scheduler: SchedulerId(0), index: 0 }, DEFAULT_SLICE),
        })
    }

    /// Searches and rests as `Worker::idle` does, until it has a thread, which then keeps the CPU for good.
    fn search(&self, cpu: usize, mut nap_until: Option<Instant>) {
        let masked = Masked::new();
        let has_work = || !self.queue.is_empty(&masked);
        while self.queue.pop(&masked, None).is_none() {
            self.idlers.rest(cpu, nap_until.take(), has_work, || Instant::NEVER);
        }
        self.idlers.stop_searching(cpu, has_work);
    }

    fn spawn_idle(self: &Rc<Self>, cpu: usize, nap_until: Option<Instant>) -> JoinHandle<()> {
        let this = self.clone();
        thread::spawn(move || {
            this.idlers.start_searching();
            this.search(cpu, nap_until);
        })
    }

    fn enqueue(&self, urgency: Urgency) {
        // SAFETY: the task is new, and has no thread.
        self.queue.push(&Masked::new(), unsafe { Unlisted::new(new_task()) }, Cause::Spawned, Instant(0));
        self.idlers.notify(0, urgency);
    }
}

#[test]
fn a_cpu_on_its_way_to_sleep_finds_new_work_or_is_woken() {
    for (nap_until, urgency) in [(None, Urgency::Low), (Some(SOON), Urgency::Low), (Some(SOON), Urgency::High)] {
        check(4, move || {
            let machine = Machine::new(1);
            let cpu = machine.spawn_idle(0, nap_until);
            machine.enqueue(urgency);
            cpu.join().unwrap();
            assert!(!machine.idlers.any(), "the counts did not come back to zero");
        });
    }
}

#[test]
fn a_searcher_that_gets_busy_wakes_another_for_the_work_that_is_left() {
    check(2, || {
        let machine = Machine::new(2);
        let cpus = [machine.spawn_idle(0, None), machine.spawn_idle(1, None)];
        (0..2).for_each(|_| machine.enqueue(Urgency::Low));
        cpus.into_iter().for_each(|cpu| cpu.join().unwrap());
        assert!(!machine.idlers.any(), "the counts did not come back to zero");
    });
}

#[test]
fn a_napper_answers_for_the_sleeper_that_relied_on_it() {
    check(3, || {
        let machine = Machine::new(2);
        let sleeper = machine.spawn_idle(1, None);
        // The work comes as the nap begins, so its pusher wakes nobody.
        let deadline = || {
            (0..2).for_each(|_| machine.enqueue(Urgency::Low));
            Instant::NEVER
        };
        machine.idlers.start_searching();
        machine.idlers.rest(0, Some(SOON), || false, deadline);
        machine.search(0, None);
        sleeper.join().unwrap();
    });
}

#[test]
fn a_cpu_does_not_sleep_through_a_timer_that_a_surplus_worker_arms() {
    check(4, || {
        let shared = Rc::new((Idlers::new(1), Timers::new(), Wait::new()));
        let holder = thread::spawn({
            let shared = shared.clone();
            move || {
                let ((idlers, timers, _), masked) = (&*shared, Masked::new());
                idlers.start_searching();
                while timers.earliest() == Instant::NEVER {
                    idlers.rest(0, None, || false, || timers.earliest_for_certain(&masked));
                }
            }
        });
        let (idlers, timers, wait) = &*shared;
        // SAFETY: the task has no timer, and the wait lasts as long as the heap.
        unsafe { timers.arm(&Masked::new(), new_task(), wait, SOON) };
        idlers.wake(0);
        holder.join().unwrap();
    });
}
