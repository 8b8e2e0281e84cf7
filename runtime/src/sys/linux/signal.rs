//! Signal masks, and handlers that pass on what is not theirs.

use crate::sys::arch::{SignalFrame, syscall};
use std::ffi::c_int;
use std::sync::OnceLock;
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

/// A handler of ours, and the action that it displaced.
pub struct Chain {
    signal: c_int,
    previous: OnceLock<libc::sigaction>,
}

impl Chain {
    pub const fn new(signal: c_int) -> Self {
        Self { signal, previous: OnceLock::new() }
    }

    /// Installs `handler`. Call it once.
    pub fn install(&self, handler: Handler, flags: c_int) {
        // SAFETY: all zeroes is a valid action, and the handler has the signature that `SA_SIGINFO` asks for.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(self.signal, ptr::null(), &mut action);
            self.previous.get_or_init(|| action);
            action = mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (handler as usize, libc::SA_SIGINFO | flags);
            libc::sigaction(self.signal, &action, ptr::null_mut());
        }
    }

    /// Calls the displaced handler. Returns false if there was none.
    ///
    /// # Safety
    /// The arguments are those that the kernel gave to the running handler.
    pub unsafe fn pass_on(&self, info: *mut libc::siginfo_t, frame: *mut SignalFrame) -> bool {
        let is_handler = |action: &&libc::sigaction| ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction);
        let Some(action) = self.previous.get().filter(is_handler) else { return false };
        // SAFETY: the flag says which of the two signatures the program's handler has.
        unsafe {
            if action.sa_flags & libc::SA_SIGINFO != 0 {
                mem::transmute::<usize, Handler>(action.sa_sigaction)(self.signal, info, frame);
            } else {
                mem::transmute::<usize, extern "C" fn(c_int)>(action.sa_sigaction)(self.signal);
            }
        }
        true
    }
}
