//! Signal masks, and handlers that pass on what is not theirs.

use crate::sys::arch::{SignalFrame, syscall};
use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{mem, ptr};

pub type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut SignalFrame);

/// The set that holds only `signal`.
pub const fn only(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// glibc signals every thread with this during `setuid` and its kin, and waits for each: none may keep it blocked.
pub const SETXID: c_int = 33;

/// Changes the calling kernel thread's blocked signals, and returns those that were. Signal-safe.
pub fn change_blocked(how: c_int, set: u64) -> u64 {
    let mut before = 0u64;
    // SAFETY: both sets are 8 bytes and outlive the call.
    unsafe { syscall(libc::SYS_rt_sigprocmask, [how as usize, &raw const set as usize, &raw mut before as usize, 8]) };
    before
}

/// The calling kernel thread's blocked signals. Signal-safe.
pub fn blocked() -> u64 {
    change_blocked(libc::SIG_BLOCK, 0)
}

/// What the process does with `signal` now. Signal-safe.
pub fn action_of(signal: c_int) -> libc::sigaction {
    // SAFETY: all zeroes is a valid action, and the call only fills it in.
    unsafe {
        let mut action = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action
    }
}

/// Installs `handler`, which will run with the signals in `blocked` blocked. Signal-safe.
pub fn set_handler(signal: c_int, handler: Handler, flags: c_int, blocked: u64) {
    // SAFETY: all zeroes is a valid action, the kernel's set is the first word of libc's, and the handler has the
    // signature that `SA_SIGINFO` asks for.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handler as usize, libc::SA_SIGINFO | flags);
        (&raw mut action.sa_mask).cast::<u64>().write(blocked);
        libc::sigaction(signal, &action, ptr::null_mut());
    }
}

/// An action of the program's that a handler of ours has displaced.
pub struct Displaced {
    action: libc::sigaction,
    /// It had `SA_RESETHAND`, and has run. ORDERING: Relaxed, as it guards no data.
    spent: AtomicBool,
}

impl Displaced {
    /// Notes the present action. Store the result where our handler will find it, and only then install that.
    pub fn of(signal: c_int) -> Self {
        Self { action: action_of(signal), spent: AtomicBool::new(false) }
    }

    pub fn is_ignored(&self) -> bool {
        self.action.sa_sigaction == libc::SIG_IGN
    }

    /// The flags and blocked signals with which the kernel would enter the program's handler, if there is one.
    pub fn conditions(&self) -> Option<(c_int, u64)> {
        let flags = self.action.sa_flags & (libc::SA_ONSTACK | libc::SA_NODEFER | libc::SA_RESTART);
        // SAFETY: the kernel's set is the first word of libc's.
        let blocked = unsafe { (&raw const self.action.sa_mask).cast::<u64>().read() };
        (self.action.sa_sigaction > libc::SIG_IGN).then_some((flags, blocked))
    }

    /// Calls the program's handler. Returns false if there is none, or none any more.
    ///
    /// # Safety
    /// The arguments are those that the kernel gave to the running handler.
    pub unsafe fn call(&self, signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) -> bool {
        let libc::sigaction { sa_sigaction: handler, sa_flags: flags, .. } = self.action;
        if handler <= libc::SIG_IGN || (flags & libc::SA_RESETHAND != 0 && self.spent.swap(true, Relaxed)) {
            return false;
        }
        // SAFETY: the kernel gives every handler all three arguments, and one without `SA_SIGINFO` reads only the first.
        unsafe { mem::transmute::<usize, Handler>(handler)(signal, info, frame) };
        true
    }
}
