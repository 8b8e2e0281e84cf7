//! Reporting a stack overflow. std's handler does not know our guards, and would let the process die in silence.
//!
//! Every other fault goes to the handler that was there before. Ours is installed with that one's flags and mask, so the
//! kernel enters both just as the program asked. If it asked for no signal stack, an overflow goes unreported, as in std.

use super::current::Current;
use super::local::local;
use crate::sys::arch::SignalFrame;
use crate::sys::signal::{self, Displaced};
use crate::sys::{self, Platform, Stack};
use std::{cell::Cell, ffi::c_int, ptr, sync::OnceLock};

static EARLIER: OnceLock<Displaced> = OnceLock::new();

thread_local! {
    /// The stack of an OS thread that was green until a `fork`.
    static FORMER_STACK: Cell<*const Stack> = const { Cell::new(ptr::null()) };
}

/// Installs the handler. Call it once.
pub fn install() {
    let earlier = EARLIER.get_or_init(|| Displaced::of(libc::SIGSEGV));
    let (flags, blocked) = earlier.conditions().unwrap_or((libc::SA_ONSTACK | libc::SA_RESTART, 0));
    signal::set_handler(libc::SIGSEGV, on_fault, flags, blocked);
}

/// Goes on watching the guard of `stack`, if it is not null, now that the caller has stopped being green.
pub fn keep_watching(stack: *const Stack) {
    if !stack.is_null() {
        FORMER_STACK.set(stack);
    }
}

unsafe extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) {
    // SAFETY: the kernel passes valid pointers, and a fault carries an address.
    let (code, address, pointer) = unsafe { ((*info).si_code, (*info).si_addr() as usize, (*frame).registers().sp) };
    // SAFETY: the child of a `fork` frees no stack.
    let stack = local().stack().or(unsafe { FORMER_STACK.get().as_ref() });
    let was_sent = code <= libc::SI_USER;
    if let Some(stack) = stack.filter(|_| !was_sent) {
        // When a tick's frame does not fit, the kernel raises the fault itself, with no address.
        let too_low = stack.guard.start..stack.guard.end + 2 * Platform::get().signal_frame;
        if stack.guard.contains(&address) || (code == libc::SI_KERNEL && too_low.contains(&pointer)) {
            // SAFETY: a thread holds a reference to its own task.
            let name = Current::task().and_then(|task| unsafe { task.name() }).unwrap_or("<unnamed>").escape_debug();
            sys::warn(format_args!("\nthread '{name}' has overflowed its stack"));
            sys::fatal("stack overflow; give the thread more with `setpark::thread::Builder::stack_size`");
        }
    }
    // SAFETY: these are the kernel's arguments. With the default action back, the next signal ends the process.
    unsafe {
        let bears_it = |earlier: &Displaced| earlier.call(signal, info, frame) || (was_sent && earlier.is_ignored());
        if !EARLIER.get().is_some_and(bears_it) {
            libc::signal(signal, libc::SIG_DFL);
            // A fault at an address comes again as we return, so that a core file has that address.
            if was_sent || code == libc::SI_KERNEL {
                libc::raise(signal);
            }
        }
    }
}
