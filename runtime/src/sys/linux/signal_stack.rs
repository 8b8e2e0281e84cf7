//! Alternate signal stacks. The kernel keeps one for each kernel thread, but a green thread may install its own.
//!
//! Invariant: a worker has its own stack installed, except while it runs a thread that has installed another.
//!
//! Rejected: asking the kernel at each switch, which would catch a raw system call too but triple the cost of a yield.

use super::calls;
use crate::sys::arch::{page_size, syscall};
use crate::sys::fatal::fatal;
use libc::stack_t;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{cell::Cell, io, ptr};

/// Bytes of a worker's stack. wasmtime installs a stack for each thread unless it finds one this large.
const WORKER_BYTES: usize = 256 << 10;
/// A worker's stack starts this far into a page, where no allocator would start one. So it can be recognised when a
/// library puts back the stack that it found, by which time its thread may be on another worker.
const WORKER_OFFSET: usize = 0x128;

const DISABLED: stack_t = stack_t { ss_sp: ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };

/// Whether any green thread has ever installed a stack.
/// ORDERING: Relaxed, as a thread needs to see only its own store.
static THREADS_INSTALL: AtomicBool = AtomicBool::new(false);

/// Installs `new`, if there is one, and returns the stack that the calling kernel thread had. Signal-safe.
fn exchange(new: Option<&stack_t>) -> io::Result<stack_t> {
    let (new, mut old) = (new.map_or(ptr::null(), ptr::from_ref), DISABLED);
    // SAFETY: both outlive the call. Whoever first installed a stack vouched for its memory.
    calls::check(unsafe { syscall(libc::SYS_sigaltstack, [new as usize, &raw mut old as usize]) }).map(|_| old)
}

pub fn holds(stack: &stack_t, address: usize) -> bool {
    stack.ss_flags & libc::SS_DISABLE == 0 && address.wrapping_sub(stack.ss_sp.addr()) < stack.ss_size
}

/// A worker's own signal stack, above a guard page.
pub struct WorkerSignalStack(pub stack_t);

impl WorkerSignalStack {
    /// Maps a stack, and installs it on the calling kernel thread.
    pub fn install() -> io::Result<Self> {
        let guard = calls::map(Self::mapped_bytes())?;
        let start = guard + page_size() + WORKER_OFFSET;
        let stack = Self(stack_t { ss_sp: start as *mut _, ss_flags: 0, ss_size: WORKER_BYTES });
        // SAFETY: the page is new, and holds nothing.
        unsafe { calls::forbid(guard, page_size()) }?;
        exchange(Some(&stack.0)).map(|_| stack)
    }

    fn mapped_bytes() -> usize {
        WORKER_BYTES + 2 * page_size()
    }

    /// Whether the caller runs on this stack, or on one that its thread has installed. Signal-safe.
    pub fn caller_is_on_any(&self) -> bool {
        let here = 0u8;
        holds(&self.0, &raw const here as usize)
            || THREADS_INSTALL.load(Relaxed) && exchange(None).is_ok_and(|now| now.ss_flags & libc::SS_ONSTACK != 0)
    }
}

impl Drop for WorkerSignalStack {
    fn drop(&mut self) {
        let _ = exchange(Some(&DISABLED));
        // SAFETY: the mapping is ours, and the kernel no longer delivers signals on it.
        unsafe { calls::unmap(self.0.ss_sp.addr() - WORKER_OFFSET - page_size(), Self::mapped_bytes()) };
    }
}

/// A green thread's part. Most threads have no stack of their own.
#[derive(Default)]
pub struct ThreadSignalStack {
    /// The stack that is not installed: the worker's while the thread runs, and the thread's while it is stopped.
    set_aside: Cell<Option<stack_t>>,
}

impl ThreadSignalStack {
    pub fn exists(&self) -> bool {
        self.set_aside.get().is_some()
    }

    /// `sigaltstack`, for the running thread, which is masked and is on the worker that has `workers`.
    ///
    /// # Safety
    /// `new` is fit to be the thread's signal stack.
    pub unsafe fn replace(&self, new: Option<&stack_t>, workers: &WorkerSignalStack) -> io::Result<stack_t> {
        let Some(new) = new else { return exchange(None) };
        let enables = new.ss_flags & libc::SS_DISABLE == 0;
        let is_a_workers = enables && new.ss_size == WORKER_BYTES && new.ss_sp.addr() % page_size() == WORKER_OFFSET;
        THREADS_INSTALL.store(true, Relaxed);
        let old = exchange(Some(if is_a_workers { &workers.0 } else { new }))?;
        self.set_aside.set((!is_a_workers).then_some(workers.0));
        Ok(old)
    }

    /// Swaps the thread's stack with the worker's. The thread calls it just before and just after each stop.
    pub fn swap(&self) {
        let Some(set_aside) = self.set_aside.get() else { return };
        let installed = exchange(Some(&set_aside));
        self.set_aside.set(Some(installed.unwrap_or_else(|_| fatal("a signal handler may not park its thread"))));
    }

    /// Gives the worker its stack back, as the thread ends.
    pub fn release(&self) {
        self.swap();
        self.set_aside.set(None);
    }
}
