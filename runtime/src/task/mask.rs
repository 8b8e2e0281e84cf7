//! The interrupt mask: xv6's `pushcli` and `popcli`, for the timer signal that preempts threads.
//!
//! A masked thread keeps its CPU. A tick that comes meanwhile stays pending, and is taken at the last unmask. Masks
//! nest, belong to the thread, and cost no system call and no locked instruction.
//!
//! Invariant: every switch happens under exactly one `Masked` and no `Guard`, and the resumed thread unmasks.

use super::activity::{Activity, Phase};
use super::local::{Local, local};
use super::lock_order::Rank;
use crate::sys::{self, Host, Stop, arch, fork, sanitizer};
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
    if local.pending.load(Relaxed) && depth == 0 {
        take_pending_slow();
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
pub fn announce_hold(local: &Local, held: bool) {
    if let Some(host) = local.host() {
        host.announce_hold(held);
    }
}

/// The runtime's own mask. Code that touches a guard lock or a worker's state borrows one.
pub struct Masked {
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

    /// What the thread says about itself, if it has a task.
    #[inline(always)]
    pub fn activity(&self) -> Option<&'static Activity> {
        self.local.activity.get()
    }

    /// Switches from the calling green thread to its worker's loop. Nothing borrowed from the worker survives this.
    #[inline(always)]
    pub fn suspend(&mut self, why: Stop) {
        self.local.locks.check(Rank::WaitQueue);
        let phase = match why {
            Stop::Parked => Phase::Parked,
            Stop::Preempted => Phase::Preempted,
            Stop::Yielded | Stop::Exited => Phase::Yielded,
        };
        match (self.local.stack(), self.activity()) {
            (Some(stack), Some(activity)) if self.is_outermost() => {
                // SAFETY: the stack is the caller's, and it is masked.
                activity.stopped(phase, arch::Registers::here(), || unsafe { stack.suspend(why) });
            }
            _ => sys::fatal("only a green thread switches, and under exactly one mask"),
        }
    }

    /// Rings the thread's alarm if it is due. This is the thread's only mask, so the handler never nests, and never
    /// finds its own thread holding a `SpinLock`.
    pub(super) fn ring_alarm_if_due(&self) {
        let Some(alarm) = self.local.alarm().filter(|alarm| alarm.is_due()) else { return };
        // The handler is the program's code, so it runs under the program's kind of mask, which forbids parking.
        let _revealed = sanitizer::Revealed::new();
        self.local.mask.store(PROGRAM, Relaxed);
        announce_hold(self.local, true);
        compiler_fence(SeqCst);
        // SAFETY: the alarm is this thread's, which is masked.
        unsafe { alarm.ring() };
        compiler_fence(SeqCst);
        announce_hold(self.local, false);
        self.local.mask.store(RUNTIME, Relaxed);
    }

    /// Unmasks without looking for a pending tick.
    pub fn lift_quietly(self) {
        let local = self.local;
        std::mem::forget(self);
        sanitizer::unmasking();
        compiler_fence(SeqCst);
        local.mask.store(local.mask.load(Relaxed) - RUNTIME, Relaxed);
    }
}

impl Drop for Masked {
    #[inline(always)]
    fn drop(&mut self) {
        sanitizer::unmasking();
        pop(self.local, RUNTIME);
    }
}

/// Takes the pending tick, unless the unmask was inside a handler or a loader lock.
#[cold]
pub(super) fn take_pending_slow() {
    #[cfg(feature = "sim")]
    if let Some(simulation) = local().simulation.get() {
        return simulation.unmasked();
    }
    let mut masked = Masked::new();
    let host = masked.local.host().filter(|_| fork::has_workers());
    // If the flag is clear, a tick has come since the caller looked, and has preempted the thread already.
    if masked.local.pending.swap(false, Relaxed) && !host.is_some_and(Host::defer_tick_if_unsafe) {
        masked.ring_alarm_if_due();
        if host.is_some() {
            masked.suspend(Stop::Preempted);
        }
    }
    // An ordinary unmask would come back here, and on a very short slice would go deeper each time.
    masked.lift_quietly();
}
