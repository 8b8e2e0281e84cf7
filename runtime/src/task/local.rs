//! The runtime's own thread-local words.
//!
//! Each green thread has its own copy, which moves with it from CPU to CPU, so its code may keep their address.
//! The scheduler loop may not: it runs under one thread's pointer after another's.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

/// Only the thread, its signal handlers, and a worker that is about to resume it touch these.
pub struct Local {
    /// The depth of the interrupt mask.
    pub mask: AtomicU64,
    /// A tick came and could not be taken.
    pub pending: AtomicBool,
    /// The `Host` under a green thread, or a worker's own. Null on other OS threads.
    pub host: Cell<*const ()>,
    /// The `Stack` of a green thread. Null on an OS thread.
    pub stack: Cell<*const ()>,
    /// The scheduler's `Record` of this thread. Null until an OS thread needs one.
    pub record: Cell<*const ()>,
    /// The word that names this thread in a lock, or zero while `record` is null.
    pub owner: Cell<u64>,
    /// The `Setting` of the thread's alarm, or null.
    pub alarm: AtomicPtr<()>,
}

impl Local {
    const fn new() -> Self {
        Self {
            mask: AtomicU64::new(0),
            pending: AtomicBool::new(false),
            host: Cell::new(ptr::null()),
            stack: Cell::new(ptr::null()),
            record: Cell::new(ptr::null()),
            owner: Cell::new(0),
            alarm: AtomicPtr::new(ptr::null_mut()),
        }
    }

    #[inline(always)]
    pub fn is_green(&self) -> bool {
        !self.stack.get().is_null()
    }
}

#[cfg(not(loom))]
thread_local!(static LOCAL: Local = const { Local::new() });
#[cfg(loom)]
loom::thread_local!(static LOCAL: Local = Local::new());

/// The calling thread's words. Signal-safe.
#[inline(always)]
pub fn local() -> &'static Local {
    // SAFETY: `Local` has no destructor, so it lasts as long as its thread, and a reference to it cannot be sent.
    LOCAL.with(|local| unsafe { &*ptr::from_ref(local) })
}
