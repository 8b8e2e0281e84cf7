//! `setuid` and its kin, which glibc applies to every kernel thread by signalling each and waiting for it.
//!
//! glibc's handler ticks off the block that it finds itself on. That must be the worker's own, or the caller waits
//! for ever; so we wrap the handler.

use super::Glibc;
use crate::machine::arch::{self, KernelAction, SignalFrame, syscall};
use crate::machine::signal::{Handler, SETXID};
use crate::machine::{host::Host, local::local};
use std::{ffi::c_int, mem::transmute, sync::OnceLock};

/// glibc's handler, and whether the thread pointer can be written directly.
static WRAPPED: OnceLock<(Handler, bool)> = OnceLock::new();

impl Glibc {
    /// Wraps the handler, which glibc installed at the first `pthread_create`. Call it once.
    pub fn wrap_setxid(&self) {
        let mut action = KernelAction::default();
        // SAFETY: the action has the kernel's layout. The calls are raw because libc refuses this signal.
        unsafe {
            syscall(libc::SYS_rt_sigaction, [SETXID as usize, 0, &raw mut action as usize, 8]);
            if action.handler > libc::SIG_IGN {
                WRAPPED.get_or_init(|| (transmute::<usize, Handler>(action.handler), self.fsgsbase));
                // With all else blocked, so that no tick finds a green thread on its worker's block.
                action = KernelAction { handler: on_home_block as Handler as usize, blocked: !0, ..action };
                syscall(libc::SYS_rt_sigaction, [SETXID as usize, &raw const action as usize, 0, 8]);
            }
        }
    }
}

unsafe extern "C" fn on_home_block(signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) {
    let Some(&(handler, fsgsbase)) = WRAPPED.get() else { return };
    let block = arch::thread_pointer();
    let home = Host::of(local()).map_or(block, |host| host.home);
    // SAFETY: the home block is this kernel thread's, and no thread-local is used until the pointer is back.
    unsafe {
        arch::set_thread_pointer(home, fsgsbase);
        handler(signal, info, frame);
        arch::set_thread_pointer(block, fsgsbase);
    }
}
