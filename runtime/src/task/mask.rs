//! The interrupt mask: xv6's `pushcli` and `popcli`, for the timer signal that preempts threads.
//!
//! A masked thread keeps its CPU. A tick that comes meanwhile stays pending, and is taken at the last unmask. Masks
//! nest, belong to the thread, and cost no system call and no locked instruction.
//!
//! Invariant: every switch happens under exactly one `Masked` and no `Guard`, and the resumed thread unmasks.

#[cfg(not(loom))]
pub(crate) mod alarm;
#[cfg(not(loom))]
pub(crate) mod preempt;

use crate::activity::Activity;
use crate::machine::local::{Local, local};
use crate::machine::sanitizer;
use std::fmt;
use std::sync::atomic::{Ordering::Relaxed, Ordering::SeqCst, compiler_fence};

/// The depth is two counts in one word: the program's masks in the low half, and the runtime's own in the high.
const PROGRAM: u64 = 1;
const RUNTIME: u64 = 1 << 32;

// ORDERING: the depth and the pending flag are Relaxed throughout. Only the thread and its own signal handlers use
// them, and a handler restores the depth; compiler fences keep the masked code between the two changes.

#[inline(always)]
fn push(local: &Local, unit: u64) {
    local.mask.store(local.mask.load(Relaxed) + unit, Relaxed);
    compiler_fence(SeqCst);
}

#[inline(always)]
fn pop(local: &Local, unit: u64) {
    compiler_fence(SeqCst);
    let depth = local.mask.load(Relaxed) - unit;
    local.mask.store(depth, Relaxed);
    // In this order a tick either comes early enough to be seen as pending, or late enough to preempt by itself.
    compiler_fence(SeqCst);
    #[cfg(not(loom))]
    if local.pending.load(Relaxed) && depth == 0 {
        preempt::take_pending_slow();
    }
}

/// Stops the calling thread from being preempted until the guard is dropped.
///
/// The thread may not park meanwhile: a `sleep`, a `join` or a contended `Mutex` panics. A `yield_now` is put off
/// until the last unmask. On an OS thread the same rules hold, though only the kernel ever preempts it.
///
/// ```
/// setpark::run(|| {
///     let outer = setpark::interrupt::disable();
///     drop(setpark::interrupt::disable());
///     assert!(setpark::interrupt::is_disabled());
///     drop(outer); // a tick that came in between takes the CPU here
/// });
/// ```
#[inline]
pub fn disable() -> Guard {
    let local = local();
    push(local, PROGRAM);
    announce_hold(local, true);
    Guard { local }
}

/// Whether the calling thread holds a mask, its own or a spin lock's.
#[inline]
pub fn is_disabled() -> bool {
    local().mask.load(Relaxed) != 0
}

/// Keeps the calling thread on its CPU. Made by [`disable`].
#[must_use = "the mask is lifted as soon as the guard is dropped"]
pub struct Guard {
    local: &'static Local,
}

impl Drop for Guard {
    #[inline]
    fn drop(&mut self) {
        if self.local.mask.load(Relaxed) % RUNTIME == PROGRAM {
            announce_hold(self.local, false);
        }
        pop(self.local, PROGRAM);
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").finish_non_exhaustive()
    }
}

/// Tells the monitor whether the masked caller means to keep its CPU.
#[inline(always)]
pub(crate) fn announce_hold(_local: &Local, _held: bool) {
    #[cfg(not(loom))]
    if let Some(host) = crate::machine::host::Host::of(_local) {
        // ORDERING: Relaxed, as this is advice that guards no data.
        host.held.store(_held, Relaxed);
    }
}

/// Panics if the caller may not park. Call it before queuing, so that the panic leaves nothing half done.
#[inline]
#[track_caller]
pub(crate) fn assert_may_park() {
    if is_disabled() {
        parked_while_masked();
    }
}

#[cold]
#[track_caller]
pub(crate) fn parked_while_masked() -> ! {
    panic!(
        "a thread may not park while it holds a SpinLock or the interrupt mask (interrupt::disable): \
         drop that guard before it waits"
    )
}

/// The runtime's own mask. Code that touches a guard lock or a worker's state borrows one.
pub(crate) struct Masked {
    local: &'static Local,
}

impl Masked {
    #[inline(always)]
    pub fn new() -> Self {
        let local = local();
        push(local, RUNTIME);
        sanitizer::masked();
        Self { local }
    }

    /// Takes over the mask under which a worker starts a thread.
    pub fn inherited() -> Self {
        sanitizer::inherit_mask();
        Self { local: local() }
    }

    /// Sets the words of a thread that has yet to run, so that it starts masked.
    pub fn preset(local: &Local) {
        local.mask.store(RUNTIME, Relaxed);
    }

    /// The words of the thread that masked. In the scheduler loop they are the worker's own.
    #[inline(always)]
    pub fn local(&self) -> &'static Local {
        self.local
    }

    /// Whether this is the thread's only mask, as it must be at a switch.
    #[inline(always)]
    pub fn is_outermost(&self) -> bool {
        self.local.mask.load(Relaxed) == RUNTIME
    }

    /// Whether the runtime had masked already. If so the caller may be a signal handler on top of a guard lock.
    #[inline]
    pub fn is_nested(&self) -> bool {
        self.local.mask.load(Relaxed) >= 2 * RUNTIME
    }

    /// Has a green thread give up its CPU at the last unmask.
    pub fn yield_later(&self) {
        self.local.pending.store(self.local.is_green(), Relaxed);
    }

    /// What the thread says about itself, if it has a record.
    #[inline(always)]
    pub fn activity(&self) -> Option<&'static Activity> {
        // SAFETY: the pointer is null or to a record, which starts with its activity and is never freed.
        unsafe { self.local.record.get().cast::<Activity>().as_ref() }
    }

    /// Switches from the calling green thread to its worker's loop. Nothing borrowed from the worker survives this.
    #[cfg(not(loom))]
    #[inline(always)]
    pub fn suspend(&mut self, why: crate::machine::stack::Stop) {
        use crate::machine::stack::{Stack, Stop};
        use crate::{activity::Phase, machine::arch};
        let phase = match why {
            Stop::Parked => Phase::Parked,
            Stop::Preempted => Phase::Preempted,
            Stop::Yielded | Stop::Exited => Phase::Yielded,
        };
        match (Stack::of(self.local), self.activity()) {
            (Some(stack), Some(activity)) if self.is_outermost() => {
                // SAFETY: the stack is the caller's, and it is masked.
                activity.stopped(phase, arch::registers(), || unsafe { stack.suspend(why) });
            }
            _ => crate::machine::sys::fatal("only a green thread switches, and under exactly one mask"),
        }
    }
}

impl Drop for Masked {
    #[inline(always)]
    fn drop(&mut self) {
        sanitizer::unmasking();
        pop(self.local, RUNTIME);
    }
}
