//! A scheduler with a *director*, which makes the choices that are otherwise `policy`'s. A simulation is one.
//!
//! Threads are spawned, parked, woken and timed out as in any runtime, and so come to the run queue. The director takes
//! them all out of it, and gives them turns in its own order. The runtime has one CPU and no spares.

use super::worker::Worker;
use crate::policy::{Cause, Classes, steal::Steal};
use crate::sys::{self, Instant, Stop, glibc::Block};
use crate::task::{Masked, Task, TaskList, Unlisted, simulation::Simulation};
use std::sync::atomic::Ordering::Relaxed;

/// All that a director can do to its CPU.
#[derive(Clone, Copy)]
pub struct DirectedCpu<'a> {
    worker: &'a Worker,
    masked: &'a Masked,
}

impl<'a> DirectedCpu<'a> {
    /// The CPU of the worker that has called a director.
    pub fn of(masked: &'a Masked) -> Self {
        Self { worker: Worker::current(masked).unwrap_or_else(|| sys::fatal("only a worker calls a director")), masked }
    }

    /// Runs `thread` until it stops. It is then back in the run queue, unless it has parked or ended.
    pub fn run(self, thread: Unlisted, simulation: Option<&'static dyn Simulation>) -> Stop {
        let Self { worker, masked } = self;
        let bound = worker.bind(masked, thread).unwrap_or_else(|unprepared| worker.prepare_slow(masked, unprepared));
        let (home, stack) = (Block(worker.host.home), &bound.slot().stack);
        worker.enter(home, bound);
        bound.slot().claim();
        // SAFETY: the thread is stopped and ours, so its words are too, and `enter` has put us on its block.
        let stop = unsafe {
            let local = &*worker.locals.in_block(stack.block);
            local.simulation.set(simulation);
            // ORDERING: Relaxed, as only this kernel thread uses the flag.
            local.pending.store(simulation.is_some(), Relaxed);
            let stop = stack.resume();
            worker.platform.glibc.switch(stack.block, home);
            stop
        };
        if bound.slot().release(stop, &worker.scheduler.stacks) {
            worker.scheduler.keeper.ring();
        }
        worker.publish(masked, bound, stop);
        stop
    }

    /// Empties the run queue.
    pub fn take_all(self) -> TaskList {
        let steal = || self.worker.cpu.get().queue.steal(self.masked, Steal { classes: Classes::ALL, most: u32::MAX });
        let mut threads = steal();
        // A thread that has just been woken to run next is given only to a thief that would get nothing else.
        steal().for_each(|thread| threads.push_back(thread));
        threads
    }

    pub fn put_back(self, thread: Unlisted) {
        self.worker.cpu.get().queue.push(self.masked, thread, Cause::Yielded, self.worker.rough_time());
    }

    /// Queues the threads whose deadlines have come by `now`, and those whose descriptors are ready.
    pub fn wake_due(self, now: Instant) {
        let cpu = self.worker.cpu.get();
        while cpu.fire_timers(self.masked, now) {}
        self.worker.scheduler.poll(self.masked).for_each(|thread| self.put_back(thread));
    }

    pub fn earliest_deadline(self) -> Instant {
        self.worker.cpu.get().timers.earliest()
    }

    /// Lets a thread of this CPU wait for ever.
    pub fn cancel_deadline(self, thread: &'static Task) {
        // SAFETY: the runtime has no other wheel.
        unsafe { self.worker.cpu.get().timers.cancel(self.masked, thread) };
    }
}

/// Whether the calling green thread has spawned or woken a thread that its director has yet to take.
pub fn has_readied_any(masked: &Masked) -> bool {
    Worker::current(masked).is_some_and(|worker| !worker.cpu.get().queue.seems_empty())
}
