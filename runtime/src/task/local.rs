//! The runtime's own thread-local words.
//!
//! Each green thread has its own copy, which moves with it from CPU to CPU, so its code may keep their address.
//! The scheduler loop may not: it runs under one thread's pointer after another's.

use super::activity::Activity;
use super::alarm::AlarmState;
use super::lock_order::HeldLocks;
use crate::sys::{self, Host, Stack};
use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

/// Only the thread, its signal handlers, and a worker that is about to resume it touch these.
pub struct Local {
    /// The depth of the interrupt mask.
    pub mask: AtomicU64,
    /// A tick came and could not be taken.
    pub pending: AtomicBool,
    /// The spin locks that the thread holds.
    pub locks: HeldLocks,
    /// The host under a green thread, or a worker's own. Null on other OS threads.
    pub host: Cell<*const Host>,
    /// The stack of a green thread. Null on an OS thread.
    pub stack: Cell<*const Stack>,
    /// Where the thread describes its stops. An OS thread has none until it needs a task.
    pub activity: Cell<Option<&'static Activity>>,
    /// The thread's alarm, or null.
    pub alarm: AtomicPtr<AlarmState<'static>>,
    /// The simulation that is running the thread.
    #[cfg(feature = "sim")]
    pub simulation: Cell<Option<&'static dyn super::simulation::Simulation>>,
}

impl Local {
    const fn new() -> Self {
        Self {
            mask: AtomicU64::new(0),
            pending: AtomicBool::new(false),
            locks: HeldLocks::new(),
            host: Cell::new(ptr::null()),
            stack: Cell::new(ptr::null()),
            activity: Cell::new(None),
            alarm: AtomicPtr::new(ptr::null_mut()),
            #[cfg(feature = "sim")]
            simulation: Cell::new(None),
        }
    }

    #[inline(always)]
    pub fn is_green(&self) -> bool {
        !self.stack.get().is_null()
    }

    /// The host under the thread. A green thread must be masked while it uses the result.
    #[inline(always)]
    pub fn host(&self) -> Option<&Host> {
        // SAFETY: a worker stores its host here before it resumes the thread, and outlives the run.
        unsafe { self.host.get().as_ref() }
    }

    #[inline(always)]
    pub fn stack(&self) -> Option<&Stack> {
        // SAFETY: the worker that started the thread stored the pointer, and a stack outlives its thread.
        unsafe { self.stack.get().as_ref() }
    }

    pub fn alarm(&self) -> Option<&AlarmState<'static>> {
        // ORDERING: Relaxed, as only the thread and its signal handlers use the pointer.
        // SAFETY: the thread clears the pointer before it frees the alarm.
        unsafe { self.alarm.load(std::sync::atomic::Ordering::Relaxed).as_ref() }
    }
}

sys::model_thread_local! {
    static LOCAL: Local = Local::new();
}

/// The calling thread's words. Signal-safe.
#[inline(always)]
pub fn local() -> &'static Local {
    // SAFETY: `Local` has no destructor, so it lasts as long as its thread, and a reference to it cannot be sent.
    LOCAL.with(|local| unsafe { &*ptr::from_ref(local) })
}
