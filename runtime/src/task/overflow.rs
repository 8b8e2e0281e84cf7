//! Reporting a stack overflow. std's handler does not know our guards, and would let the process die in silence.

use super::arch::SignalFrame;
use super::{local::local, platform::Platform, signal::Chain, stack::Stack, sys};
use std::{ffi::c_int, sync::OnceLock};

static FAULT: Chain = Chain::new(libc::SIGSEGV);

/// Lends the calling thread's name. Signal-safe.
type NameSource = fn(&mut dyn FnMut(Option<&str>));
static NAME: OnceLock<NameSource> = OnceLock::new();

/// Installs the handler. Call it once.
pub fn install(name: NameSource) {
    NAME.get_or_init(|| name);
    FAULT.install(on_fault, libc::SA_ONSTACK);
}

unsafe extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) {
    // SAFETY: the kernel passes valid pointers, and a fault carries an address.
    let (code, address, pointer) = unsafe { ((*info).si_code, (*info).si_addr() as usize, (*frame).stack_pointer()) };
    if let (Some(stack), Some(name)) = (Stack::of(local()), NAME.get()) {
        // When a tick's frame does not fit, the kernel raises the fault itself, with no address.
        let too_low = stack.guard.start..stack.guard.end + 2 * Platform::get().signal_frame;
        if stack.guard.contains(&address) || (code == libc::SI_KERNEL && too_low.contains(&pointer)) {
            name(&mut |name| {
                let name = name.unwrap_or("<unnamed>").escape_debug();
                sys::warn(format_args!("\nthread '{name}' has overflowed its stack"));
            });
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
