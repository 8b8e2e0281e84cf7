//! The scheduler loop: xv6's `scheduler()`. It picks a thread, switches to it, and deals with it when it stops.
//!
//! Invariant: a stopped thread is *published* (queued, parked or recycled) only after the worker has left both its
//! stack and its block. From then on another worker may be running it.
//!
//! Writing the thread pointer is the dearest part of a switch, so the loop goes from one thread's block straight to
//! the next, and *home* to the worker's own only when it has more to do than that. It therefore runs on borrowed
//! blocks: it must not use a thread-local, allocate, or call into libc beyond `memcpy` and the clock.

use super::idle::Urgency;
use super::lanes::{LaneSet, Placement, last_placement};
use super::worker::Worker;
use super::{events, spawn};
use crate::policy::Cause;
use crate::stack::{PooledStack, Taken};
use crate::sys::glibc::Block;
use crate::sys::{self, Instant, Stop, sanitizer};
use crate::task::{LEVELS, Masked, State, Task, Unlisted, Wait};
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::Relaxed;

/// A worker that switches quickly looks at its timers once in this many switches; the clock costs half a switch.
const SWITCHES_PER_LOOK: u64 = 64;

/// A thread with a stack, in this worker's hands.
#[derive(Clone, Copy)]
struct Bound {
    thread: &'static Task,
    slot: NonNull<PooledStack>,
}

impl Bound {
    #[inline(always)]
    fn slot(&self) -> &PooledStack {
        // SAFETY: the slot stays the thread's until this worker recycles it.
        unsafe { self.slot.as_ref() }
    }
}

/// A thread that needs a worker on its own block before it can start.
struct Unprepared {
    thread: &'static Task,
    /// A cold slot, or a warm one whose TLS could not be reset by copying.
    taken: Taken,
}

// ORDERING: Relaxed throughout. The tick's flags belong to this kernel thread, and the task's fields are hints or
// travel with the thread, through a queue's guard or its wait.

impl Worker {
    /// Serves `self.cpu` until this worker is surplus, its errand is done, or the runtime stops.
    pub fn serve(&self, masked: &Masked) {
        self.begin_slice();
        while let Some(thread) = self.next_thread(masked) {
            let mut next = Some(self.bind(masked, thread));
            while let Some(bound) = next {
                next = self.run(masked, bound.unwrap_or_else(|unprepared| self.prepare_slow(unprepared)));
            }
        }
        self.host.ticker.pause();
    }

    /// Runs threads, from home and back. Returns the next if it cannot start without help.
    #[inline(never)]
    fn run(&self, masked: &Masked, first: Bound) -> Option<Result<Bound, Unprepared>> {
        let (home, mut current) = (Block(self.host.home), first);
        self.enter(home, current);
        loop {
            self.status.switches.add(1);
            let recorded = events::is_recording().then(|| events::note_resume(masked, current.thread, self.ran_on()));
            // SAFETY: the thread is ours and has not exited, and `enter` put us on its block.
            let stop = unsafe { current.slot().stack.resume() };
            if let Some(run) = recorded {
                events::note_stop(masked, run, current.thread, stop);
            }
            let from = current.slot().stack.block;
            let ticked = self.host.ticked.load(Relaxed);
            let carry_on = !ticked && stop != Stop::Preempted && self.is_seated();
            let next = if carry_on { self.pick(masked, current, stop) } else { None };
            match next.map(|thread| self.bind(masked, thread)) {
                Some(Ok(next)) => {
                    self.enter(from, next);
                    if self.publish(masked, current, stop) {
                        self.scheduler.idlers.notify(self.cpu.get().index(), Urgency::Low);
                    }
                    current = next;
                }
                next => {
                    // SAFETY: we are on `from`, and the home block is this kernel thread's.
                    unsafe { self.platform.glibc.switch(from, home) };
                    self.stop_slow(masked, current, stop, ticked, next.is_some());
                    return next;
                }
            }
        }
    }

    /// The thread to follow `current`.
    #[inline(always)]
    fn pick(&self, masked: &Masked, current: Bound, stop: Stop) -> Option<Unlisted> {
        if self.status.switches.get().is_multiple_of(SWITCHES_PER_LOOK) {
            self.look_around(masked, Cause::Socket);
        }
        // A yield gives way to equals, not to lower levels.
        let lanes = if stop == Stop::Yielded { LaneSet::above(current.thread.level() + 1) } else { LaneSet::ALL };
        self.cpu.get().queue.pop(masked, lanes)
    }

    /// Moves from block `from` to `next`'s.
    #[inline(always)]
    fn enter(&self, from: Block, next: Bound) {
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

    /// Lets go of a thread whose block we have left. True if that queued it.
    #[inline(always)]
    fn publish(&self, masked: &Masked, stopped: Bound, stop: Stop) -> bool {
        let Bound { thread, slot } = stopped;
        if stop == Stop::Exited {
            // SAFETY: nothing is on the stack or the block. The task is not touched: it may be another's by now.
            unsafe { self.recycle(masked, slot) };
            return false;
        }
        if stop == Stop::Parked {
            thread.state.advance(State::Parked);
        }
        let cause = match stop {
            // SAFETY: the thread set the pointer before it stopped, and keeps the wait alive until it runs again.
            Stop::Parked if unsafe { Wait::commit(thread.wait.get()) } => return false,
            // Woken while it was switching away, perhaps by its timer.
            Stop::Parked => Cause::Outside,
            // A thread that shared the slice with others has not used one up, and should not wait as if it had.
            Stop::Preempted if self.slice_was_shared() && last_placement(thread) != Placement::Spent => Cause::Notified,
            Stop::Preempted => Cause::Preempted,
            _ => Cause::Yielded,
        };
        // SAFETY: the thread has stopped and has not parked, so nobody else will queue it.
        self.cpu.get().queue.push(masked, unsafe { Unlisted::new(thread) }, cause);
        true
    }

    fn slice_was_shared(&self) -> bool {
        self.status.switches.get() - self.slice_start.get() > 1
    }

    /// Publishes a thread from home, and ends the slice if it is over.
    #[inline(never)]
    fn stop_slow(&self, masked: &Masked, stopped: Bound, stop: Stop, ticked: bool, has_next: bool) {
        let (cpu, seated) = (self.cpu.get(), self.is_seated());
        if ticked && seated {
            // An ended thread's task may be another's by now.
            let level = if stop == Stop::Exited { cpu.queue.occupied().top_level() } else { stopped.thread.level() };
            cpu.queue.end_slice(masked, level.min(LEVELS as u8 - 1));
            self.look_around(masked, Cause::Outside);
        } else if stop == Stop::Preempted {
            cpu.queue.end_turn(masked);
        }
        self.status.preemptions.add((stop == Stop::Preempted).into());
        if self.publish(masked, stopped, stop) && has_next {
            self.scheduler.idlers.notify(cpu.index(), Urgency::Low);
        }
        if ticked {
            if seated {
                self.balance(masked);
            }
            self.on_errand.set(false);
            self.begin_slice();
        } else if stop == Stop::Yielded && !has_next {
            // No green thread wants the CPU, so the one that the yielder waits for may be an OS thread.
            self.look_around(masked, Cause::Socket);
            sys::yield_core();
        }
    }

    /// Queues the threads whose timers are due, and at `cause` those whose descriptors are ready.
    #[inline(never)]
    pub fn look_around(&self, masked: &Masked, cause: Cause) {
        let cpu = self.cpu.get();
        if cpu.timers.earliest() != Instant::NEVER && cpu.fire_timers(masked, Instant::now()) {
            self.scheduler.idlers.notify(cpu.index(), Urgency::Low);
        }
        self.poll_if_overdue(masked, cause);
    }

    /// Finds a thread's stack, or gives it one if that needs no lock that a thread can hold.
    #[inline(always)]
    fn bind(&self, masked: &Masked, thread: Unlisted) -> Result<Bound, Unprepared> {
        let thread = thread.get();
        match NonNull::new(thread.stack.load(Relaxed)) {
            Some(slot) => Ok(Bound { thread, slot: slot.cast() }),
            None => self.bind_new(masked, thread),
        }
    }

    #[inline(never)]
    fn bind_new(&self, masked: &Masked, thread: &'static Task) -> Result<Bound, Unprepared> {
        let class = thread.stack_class.get();
        let cached = self.caches(|caches| caches.stacks.take(class));
        match cached.map_or_else(|| self.scheduler.stacks.take(masked, class), Taken::Warm) {
            taken if sanitizer::hides_scheduler() => Err(Unprepared { thread, taken }),
            // SAFETY: a warm slot's last thread has ended, and its worker has left the block.
            Taken::Warm(slot) if unsafe { self.platform.glibc.reset_quickly(slot.as_ref().stack.block) } => {
                Ok(self.start(thread, slot))
            }
            taken => Err(Unprepared { thread, taken }),
        }
    }

    /// Makes or renews a block, from home. This may block, and the monitor then treats it like any stuck worker.
    #[inline(never)]
    fn prepare_slow(&self, Unprepared { thread, mut taken }: Unprepared) -> Bound {
        if let (Taken::Warm(slot), true) = (&taken, sanitizer::hides_scheduler()) {
            // ThreadSanitizer sees no order between a stack's threads, and forgets the last only with its pages.
            // SAFETY: we are on our own block, and the slot is ours.
            taken = Taken::Cold(unsafe { PooledStack::cool(*slot) });
        }
        let mut warned = false;
        loop {
            taken = match taken {
                // SAFETY: we are on our own block, and the slot is ours.
                Taken::Warm(slot) if unsafe { self.platform.glibc.renew(slot.as_ref().stack.block) } => {
                    return self.start(thread, slot);
                }
                Taken::Warm(slot) => Taken::Warm(slot),
                // SAFETY: as above.
                Taken::Cold(cold) => match unsafe { cold.warm() } {
                    Ok(slot) => return self.start(thread, slot),
                    Err(cold) => Taken::Cold(cold),
                },
            };
            // The spawn has succeeded and cannot be undone, but running threads may yet free memory.
            if !std::mem::replace(&mut warned, true) {
                sys::warn(format_args!("setpark: out of memory for a new thread's TLS; it waits until there is some"));
            }
            sys::doze();
        }
    }

    /// Puts a new thread on a stack whose TLS is fresh.
    #[inline(always)]
    fn start(&self, thread: &'static Task, slot: NonNull<PooledStack>) -> Bound {
        thread.stack.store(slot.as_ptr().cast(), Relaxed);
        // SAFETY: the slot is ours, with its block, and stays where it is until the thread has exited.
        unsafe {
            let stack = &slot.as_ref().stack;
            stack.prepare(spawn::thread_main, thread, thread.fiber.get());
            let local = &*self.locals.in_block(stack.block);
            local.stack.set(stack);
            Masked::preset(local);
        }
        Bound { thread, slot }
    }
}
