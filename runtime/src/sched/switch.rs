//! The scheduler loop: xv6's `scheduler()`. It picks a thread, switches to it, and deals with it when it stops.
//!
//! Invariant: a stopped thread is *published* (queued, parked or recycled) only after the worker has left both its
//! stack and its block. From then on another worker may be running it.
//!
//! Writing the thread pointer is the dearest part of a switch, so the loop goes from one thread's block straight to
//! the next, and *home* to the worker's own only when it has more to do than that. It therefore runs on borrowed
//! blocks: it must not use a thread-local, allocate, or call into libc beyond `memcpy` and the clock.

use super::bind::{Bound, Unprepared};
use super::{events, idle::Urgency, seat::Holder, worker::Worker};
use crate::policy::{Cause, Class, Classes, Ending, stall};
use crate::sys::{self, Instant, Stop, glibc::Block};
use crate::task::{Masked, State, Task, Unlisted, Wait};
use std::{ptr, sync::atomic::Ordering::Relaxed, time::Duration};

// ORDERING: Relaxed throughout. The tick's flags belong to this kernel thread, and the task's fields are hints or
// travel with the thread, through a queue's lock or its wait.

impl Worker {
    /// Serves `self.cpu` until this worker is unseated, or the runtime stops.
    pub fn serve(&self, masked: &Masked) {
        while let Some(thread) = self.next_thread(masked) {
            #[cfg(feature = "sim")]
            if let Some(director) = self.scheduler.director.get() {
                director.direct(masked, thread);
                continue;
            }
            self.run_from(masked, thread);
        }
    }

    /// Runs `thread`, and any that can follow it without a search. True if a tick came during the last run.
    pub fn run_from(&self, masked: &Masked, thread: Unlisted) -> bool {
        let mut next = Some(self.bind(masked, thread));
        while let Some(bound) = next {
            next = self.run(masked, bound.unwrap_or_else(|unprepared| self.prepare_slow(masked, unprepared)));
        }
        let ticked = self.host.ticked.load(Relaxed);
        if ticked {
            self.host.begin_slice();
        }
        ticked
    }

    /// Runs threads, from home and back. Returns the next if it has to be prepared at home.
    #[inline(never)]
    fn run(&self, masked: &Masked, first: Bound) -> Option<Result<Bound, Unprepared>> {
        let (home, mut current) = (Block(self.host.home), first);
        self.enter(home, current);
        loop {
            let (stop, ticked) = self.resume(masked, current);
            let from = current.slot().stack.block;
            let carry_on = !ticked && stop != Stop::Preempted && self.is_seated();
            let yielder = (stop == Stop::Yielded).then(|| current.thread.level());
            let next = if carry_on { self.cpu.get().queue.pop(masked, yielder) } else { None };
            match next.map(|thread| self.bind(masked, thread)) {
                Some(Ok(next)) => {
                    self.enter(from, next);
                    if self.publish(masked, current, stop) {
                        self.scheduler.idlers.notify(self.cpu.get().index(), Urgency::Low);
                    }
                    current = next;
                }
                None if stop == Stop::Yielded && !ticked && !carry_on && self.may_keep(current.thread) => {}
                next => {
                    // SAFETY: we are on `from`, and the home block is this kernel thread's.
                    unsafe { self.platform.glibc.switch(from, home) };
                    self.stop_slow(masked, current, stop, ticked, next.is_some());
                    return next;
                }
            }
        }
    }

    /// Whether an unseated worker may go on with a thread that has yielded. One that will block again needs no seat, but
    /// a vacant seat needs the worker.
    #[cold]
    fn may_keep(&self, thread: &Task) -> bool {
        thread.account.expects_to_block() && !matches!(self.cpu.get().seat.holder(), Holder::Vacant)
    }

    /// Moves from block `from` to `next`'s.
    #[inline(always)]
    pub(super) fn enter(&self, from: Block, next: Bound) {
        let block = next.slot().stack.block;
        // SAFETY: the thread is stopped and ours, so its words and its block are too. The caller is on `from`.
        unsafe {
            let local = &*self.locals.in_block(block);
            local.host.set(ptr::from_ref(self).cast());
            local.pending.store(false, Relaxed);
            self.platform.glibc.switch(from, block);
        }
        next.thread.state.advance(State::Running);
        next.thread.kernel_thread.store(self.status.tid(), Relaxed);
        next.thread.cpu.set(Some(self.cpu.get().id));
    }

    /// Runs the thread whose block we are on, and charges it for that. Says why it stopped, and whether a tick came.
    #[inline(always)]
    fn resume(&self, masked: &Masked, current: Bound) -> (Stop, bool) {
        // Read now, as the task of a thread that exits may be another's by the time that it has stopped.
        let class = current.thread.account.class();
        if current.thread.account.expects_to_block() && !self.cpu.get().queue.seems_empty() {
            self.give_up_cpu(masked);
        }
        self.status.switches.add(1);
        let recorded = events::is_recording().then(|| events::note_resume(masked, current.thread, self.ran_on()));
        current.slot().claim();
        // SAFETY: the thread is ours and has not exited, and `enter` put us on its block.
        let stop = unsafe { current.slot().stack.resume() };
        if current.slot().release(stop, &self.scheduler.stacks) {
            self.scheduler.keeper.ring();
        }
        if let Some(run) = recorded {
            events::note_stop(masked, run, current.thread, stop);
        }
        let ticked = self.host.ticked.load(Relaxed);
        if ticked || !self.is_seated() || !self.meter.skip() {
            self.charge(masked, current.thread, class, stop);
        }
        (stop, ticked)
    }

    /// Charges the run that has just ended. With the clock read anyway, it also looks at the timers and descriptors.
    #[inline(never)]
    fn charge(&self, masked: &Masked, thread: &Task, class: Class, stop: Stop) {
        let (cpu, seated, now) = (self.cpu.get(), self.is_seated(), Instant::now());
        let ending = match stop {
            _ if !seated => Ending::Unseated,
            Stop::Preempted => Ending::Preempted,
            _ => Ending::Stopped,
        };
        let usage = self.meter.measure(now, ending, self);
        if stop != Stop::Exited {
            thread.account.charge(usage, now);
        }
        if stop == Stop::Preempted && Duration::from_nanos(usage.nanos) <= stall::overrun(self.config.slice) {
            cpu.ticks_are_failing.store(false, Relaxed);
        }
        if seated {
            if usage.blocked {
                cpu.blocked_at.store(now.0, Relaxed);
            }
            self.look_around(masked, now);
        } else if !usage.blocked {
            // Losing the seat was a false alarm, so the monitor should not be quick to raise the next.
            cpu.blocked_at.store(0, Relaxed);
        }
        if !cpu.queue.seems_empty() {
            cpu.queue.charge(masked, class, usage, matches!(stop, Stop::Yielded | Stop::Preempted));
        }
    }

    /// Lets go of a thread whose block we have left. True if that queued it.
    #[inline(always)]
    pub(super) fn publish(&self, masked: &Masked, stopped: Bound, stop: Stop) -> bool {
        let Bound { thread, slot } = stopped;
        // SAFETY: this is used only for a thread that has stopped and has not parked, so nobody else will queue it.
        let unlisted = || unsafe { Unlisted::new(thread) };
        match stop {
            Stop::Exited => {
                // SAFETY: nothing is on the stack or the block. The task is not touched: it may be another's by now.
                unsafe { self.recycle(masked, slot) };
                return false;
            }
            Stop::Parked => {
                thread.state.advance(State::Parked);
                // SAFETY: the thread set the pointer before it stopped, and keeps the wait alive until it runs again.
                if unsafe { Wait::commit(thread.wait.get()) } {
                    return false;
                }
                // It was woken while it was switching away.
                self.requeue_slow(masked, unlisted(), Cause::Outside);
            }
            Stop::Preempted => {
                let outranked = self.cpu.get().queue.occupied().meets(Classes::above(thread.level()));
                let cause =
                    if outranked && !self.host.ticked.load(Relaxed) { Cause::Outranked } else { Cause::Preempted };
                self.requeue_slow(masked, unlisted(), cause);
            }
            Stop::Yielded => self.cpu.get().queue.push(masked, unlisted(), Cause::Yielded, self.rough_time()),
        }
        true
    }

    #[inline(never)]
    fn requeue_slow(&self, masked: &Masked, thread: Unlisted, cause: Cause) {
        self.cpu.get().queue.push(masked, thread, cause, self.rough_time());
    }

    /// Publishes a thread from home, and ends the slice if it is over.
    #[inline(never)]
    fn stop_slow(&self, masked: &Masked, stopped: Bound, stop: Stop, ticked: bool, has_next: bool) {
        let (cpu, seated) = (self.cpu.get(), self.is_seated());
        if ticked && seated {
            cpu.queue.end_slice(masked);
        }
        self.status.preemptions.add((stop == Stop::Preempted).into());
        if self.publish(masked, stopped, stop) && has_next {
            self.scheduler.idlers.notify(cpu.index(), Urgency::Low);
        }
        if ticked && seated {
            // This worker is computing, and should share a core as any other kernel thread does.
            self.prefer_short_turns(false);
            self.balance(masked);
        } else if stop == Stop::Yielded && !has_next && seated {
            // No green thread wants the CPU, so the one that the yielder waits for may be an OS thread.
            self.look_around(masked, Instant::now());
            sys::yield_core();
        }
    }
}
