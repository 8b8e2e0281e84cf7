//! Reporting a stack overflow. std's handler does not know our guards, and would let the process die in silence.

use super::current::Current;
use super::local::local;
use crate::sys::arch::SignalFrame;
use crate::sys::signal::Chain;
use crate::sys::{self, Platform};
use std::ffi::c_int;

static FAULT: Chain = Chain::new(libc::SIGSEGV);

/// Installs the handler. Call it once.
pub fn install() {
    FAULT.install(on_fault, libc::SA_ONSTACK);
}

unsafe extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) {
    // SAFETY: the kernel passes valid pointers, and a fault carries an address.
    let (code, address, pointer) = unsafe { ((*info).si_code, (*info).si_addr() as usize, (*frame).registers().sp) };
    if let Some(stack) = local().stack() {
        // When a tick's frame does not fit, the kernel raises the fault itself, with no address.
        let too_low = stack.guard.start..stack.guard.end + 2 * Platform::get().signal_frame;
        if stack.guard.contains(&address) || (code == libc::SI_KERNEL && too_low.contains(&pointer)) {
            // SAFETY: a thread holds a reference to its own task.
            let name = Current::task().and_then(|task| unsafe { task.name() }).unwrap_or("<unnamed>").escape_debug();
            sys::warn(format_args!("\nthread '{name}' has overflowed its stack"));
            sys::fatal("stack overflow; give the thread more with `setpark::thread::Builder::stack_size`");
        }
    }
    // SAFETY: these are the kernel's arguments. With the default action back, the raised signal ends the process.
    unsafe {
        if !FAULT.pass_on(info, frame) {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
