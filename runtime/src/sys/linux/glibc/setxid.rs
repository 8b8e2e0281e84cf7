//! `setuid` and its kin, which glibc applies to every kernel thread by signalling each and waiting for it.
//!
//! glibc's handler ticks off the block that it finds itself on. That must be the worker's own, or the caller waits
//! for ever; so we wrap the handler.

use super::layout::{Block, Glibc, move_to};
use crate::sys::arch;
use crate::sys::arch::{KernelAction, SignalFrame, syscall};
use crate::sys::linux::signal::{Handler, SETXID};
use std::{ffi::c_int, mem::transmute, sync::OnceLock};

/// Finds the own block of the worker under the caller, if there is one. Signal-safe.
type FindHome = fn() -> Option<Block>;

/// glibc's handler, whether the thread pointer can be written directly, and the way to the worker's block.
static WRAPPED: OnceLock<(Handler, bool, FindHome)> = OnceLock::new();

impl Glibc {
    /// Wraps the handler, which glibc installed at the first `pthread_create`. Call it once.
    pub fn wrap_setxid(&self, find_home: FindHome) {
        let mut action = KernelAction::default();
        // SAFETY: the action has the kernel's layout. The calls are raw because libc refuses this signal.
        unsafe {
            syscall(libc::SYS_rt_sigaction, [SETXID as usize, 0, &raw mut action as usize, 8]);
            if action.handler > libc::SIG_IGN {
                WRAPPED.get_or_init(|| (transmute::<usize, Handler>(action.handler), self.directly, find_home));
                // With all else blocked, so that no tick finds a green thread on its worker's block.
                action = KernelAction { handler: on_home_block as Handler as usize, blocked: !0, ..action };
                syscall(libc::SYS_rt_sigaction, [SETXID as usize, &raw const action as usize, 0, 8]);
            }
        }
    }
}

unsafe extern "C" fn on_home_block(signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) {
    let Some(&(handler, directly, find_home)) = WRAPPED.get() else { return };
    let block = arch::thread_pointer();
    let home = find_home().map_or(block, |home| home.0);
    // SAFETY: the home block is this kernel thread's, and no thread-local is used until the pointer is back.
    unsafe {
        move_to(home, directly);
        handler(signal, info, frame);
        move_to(block, directly);
    }
}
