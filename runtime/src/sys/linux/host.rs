//! The kernel thread under a green thread: what signal handlers and the mask need to know of their worker.

use super::platform::Platform;
use super::signal_stack::{self, WorkerSignalStack};
use super::tick::Ticker;
use super::{signal, tick_signal};
use crate::sys::arch::{self, SignalFrame};
use crate::sys::slice_clock::Clock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{io, time::Duration};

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
    pub signal_stack: WorkerSignalStack,
}

impl Host {
    /// Prepares the calling kernel thread to run green threads, with the signals in `blocked` blocked.
    pub fn new(clock: Clock, slice: Duration, blocked: u64, held: &'static AtomicBool) -> io::Result<Self> {
        let ticker = Ticker::new(clock, slice)?;
        let signal_stack = WorkerSignalStack::install()?;
        let needed = [libc::SIGSEGV, libc::SIGBUS, signal::SETXID].map(signal::only).iter().sum::<u64>();
        signal::change_blocked(libc::SIG_SETMASK, blocked & !needed & !tick_signal::set());
        Platform::get().glibc.unregister_rseq();
        let (home, ticked, blocked) = (arch::thread_pointer(), AtomicBool::new(false), signal::blocked());
        Ok(Self { home, ticker, ticked, held, blocked, signal_stack })
    }

    /// Tells the monitor whether the running thread, which is masked, means to keep its CPU.
    #[inline(always)]
    pub fn announce_hold(&self, held: bool) {
        // ORDERING: Relaxed, as this is advice that guards no data.
        self.held.store(held, Relaxed);
    }

    /// Whether the caller is in a signal handler, as far as its signal mask and its stack can tell. Costs a system call.
    pub fn caller_in_handler(&self) -> bool {
        signal::blocked() != self.blocked || self.signal_stack.caller_is_on_any()
    }

    /// Whether the signal that made `frame` found the thread where it may lose its CPU.
    pub fn is_safe_point(&self, frame: &SignalFrame) -> bool {
        let platform = Platform::get();
        frame.blocked() == self.blocked
            && !signal_stack::holds(&frame.alternate_stack(), frame.registers().sp)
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
