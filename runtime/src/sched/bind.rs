//! Giving a thread its stack, just before its first run.

use super::{spawn, worker::Worker};
use crate::stack::{PooledStack, Taken};
use crate::sys::{self, Instant, sanitizer};
use crate::task::{Masked, Task, Unlisted};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

/// A thread with a stack, in this worker's hands.
#[derive(Clone, Copy)]
pub struct Bound {
    pub thread: &'static Task,
    pub slot: NonNull<PooledStack>,
}

impl Bound {
    #[inline(always)]
    pub fn slot(&self) -> &PooledStack {
        // SAFETY: the slot stays the thread's until this worker recycles it.
        unsafe { self.slot.as_ref() }
    }
}

/// A thread that needs a worker on its own block before it can start.
pub struct Unprepared {
    thread: &'static Task,
    /// A cold slot, or a warm one whose TLS could not be reset by copying.
    taken: Taken,
}

// ORDERING: Relaxed for a task's stack, which travels with the thread through a queue's lock or its wait.

impl Worker {
    /// Finds a thread's stack, or gives it one if that needs no lock that a thread can hold.
    #[inline(always)]
    pub fn bind(&self, masked: &Masked, thread: Unlisted) -> Result<Bound, Unprepared> {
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
    pub fn prepare_slow(&self, masked: &Masked, Unprepared { thread, mut taken }: Unprepared) -> Bound {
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
                    Ok(slot) => {
                        self.cpu.get().pace.lock(masked).note_new_stack(Instant::now());
                        return self.start(thread, slot);
                    }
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
