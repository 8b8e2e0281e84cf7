//! The kernel thread under a green thread: what signal handlers and the mask need to know of their worker.

use super::platform::Platform;
use super::tick::{Clock, Ticker};
use super::{calls, signal, tick};
use crate::sys::arch;
use crate::sys::arch::{SignalFrame, syscall};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{io, ptr, time::Duration};

/// Bytes of alternate signal stack: room for a fault's frame, a tick's on top of it, and the program's handler.
const ALTERNATE_STACK: usize = 128 << 10;

/// Lives on its worker's stack. Only that kernel thread touches it, in and out of handlers.
pub struct Host {
    /// The worker's own thread pointer.
    pub home: usize,
    pub ticker: Ticker,
    /// A tick has come since the slice began, whether or not it was taken.
    pub ticked: AtomicBool,
    /// Tells the monitor that the running thread has asked to keep its CPU.
    held: &'static AtomicBool,
    /// The signals that are blocked outside any handler.
    blocked: u64,
    alternate_stack: usize,
}

impl Host {
    /// Prepares the calling kernel thread to run green threads, with the signals in `blocked` blocked.
    pub fn new(clock: Clock, slice: Duration, blocked: u64, held: &'static AtomicBool) -> io::Result<Self> {
        let ticker = Ticker::new(clock, slice)?;
        let alternate_stack = calls::map(ALTERNATE_STACK)?;
        let needed = [tick::SIGNAL, libc::SIGSEGV, libc::SIGBUS, signal::SETXID].map(signal::only);
        signal::change_blocked(libc::SIG_SETMASK, needed.iter().fold(blocked, |set, signal| set & !signal));
        let (home, ticked, blocked) = (arch::thread_pointer(), AtomicBool::new(false), signal::blocked());
        let host = Self { home, ticker, ticked, held, blocked, alternate_stack };
        install_alternate_stack(host.alternate_stack());
        Ok(host)
    }

    /// Tells the monitor whether the running thread, which is masked, means to keep its CPU.
    #[inline(always)]
    pub fn announce_hold(&self, held: bool) {
        // ORDERING: Relaxed, as this is advice that guards no data.
        self.held.store(held, Relaxed);
    }

    /// Makes the return from a frame that another worker took leave this worker's signal state as it is.
    pub fn adopt(&self, frame: &mut SignalFrame) {
        frame.set_alternate_stack(self.alternate_stack());
    }

    fn alternate_stack(&self) -> libc::stack_t {
        libc::stack_t { ss_sp: self.alternate_stack as *mut _, ss_flags: 0, ss_size: ALTERNATE_STACK }
    }

    /// Whether `address` is on the alternate stack, which belongs to the worker and cannot move with a thread.
    #[inline]
    fn on_alternate_stack(&self, address: usize) -> bool {
        address.wrapping_sub(self.alternate_stack) < ALTERNATE_STACK
    }

    /// Whether code with these blocked signals and this stack pointer is in a signal handler, as far as can be told.
    fn in_handler(&self, blocked: u64, stack_pointer: usize) -> bool {
        blocked != self.blocked || self.on_alternate_stack(stack_pointer)
    }

    /// Whether the caller is in a signal handler. Costs a system call.
    pub fn caller_in_handler(&self) -> bool {
        let blocked = signal::blocked();
        self.in_handler(blocked, &raw const blocked as usize)
    }

    /// Whether the signal that made `frame` found the thread where it may lose its CPU.
    pub fn is_safe_point(&self, frame: &SignalFrame) -> bool {
        let platform = Platform::get();
        !self.in_handler(frame.blocked(), frame.registers().sp)
            && !platform.foreign_code.holds_caller(frame)
            && !platform.glibc.caller_holds_loader_lock()
    }

    /// If the caller is in a signal handler or holds a loader lock, has the tick come again soon, and says so.
    pub fn defer_tick_if_unsafe(&self) -> bool {
        let deferred = self.caller_in_handler() || Platform::get().glibc.caller_holds_loader_lock();
        if deferred {
            self.ticker.retry();
        }
        deferred
    }

    /// Undoes any change that a thread has made to the worker's signal mask, and with it to its ticks.
    pub fn restore_signal_mask(&self) {
        signal::change_blocked(libc::SIG_SETMASK, self.blocked);
    }

    /// Forgets the last tick and gives the next thread a whole slice.
    pub fn begin_slice(&self) {
        // ORDERING: Relaxed, as only this kernel thread and its handlers use the flag.
        self.ticked.store(false, Relaxed);
        self.ticker.begin_slice();
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        install_alternate_stack(libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 });
        // SAFETY: the mapping is ours, and the kernel no longer delivers signals on it.
        unsafe { calls::unmap(self.alternate_stack, ALTERNATE_STACK) };
    }
}

fn install_alternate_stack(stack: libc::stack_t) {
    // SAFETY: the stack is disabled, or stays mapped until it is.
    unsafe { syscall(libc::SYS_sigaltstack, [&raw const stack as usize, 0]) };
}
