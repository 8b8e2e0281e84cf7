//! What becomes of a simulated thread's panic, and of its crash.

use crate::sys::arch::SignalFrame;
use crate::sys::{self, signal, signal::Displaced};
use crate::task::local;
use std::{ffi::c_int, panic, sync::OnceLock};

const SIGNALS: [c_int; 3] = [libc::SIGABRT, libc::SIGSEGV, libc::SIGILL];
static EARLIER: [OnceLock<Displaced>; SIGNALS.len()] = [const { OnceLock::new() }; SIGNALS.len()];

/// Installs the panic hook and the signal handlers. Call it once.
pub fn install() {
    let usual = panic::take_hook();
    // A simulated thread's panic is printed only if it is in the schedule that is reported.
    panic::set_hook(Box::new(move |panic| match local().simulation.get() {
        Some(simulation) => simulation.panicked(panic.to_string()),
        None => usual(panic),
    }));
    for (signal, earlier) in SIGNALS.into_iter().zip(&EARLIER) {
        let (flags, blocked) =
            earlier.get_or_init(|| Displaced::of(signal)).conditions().unwrap_or((libc::SA_ONSTACK, 0));
        signal::set_handler(signal, on_crash, flags, blocked);
    }
}

/// A double free ends the process before any report is made, so the seed is printed here.
unsafe extern "C" fn on_crash(signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) {
    if let Some(seed) = local().simulation.get().and_then(|simulation| simulation.seed()) {
        sys::warn(format_args!("setpark::sim: a thread got signal {signal}. To replay that, set SETPARK_SEED={seed}"));
    }
    let earlier = SIGNALS.iter().position(|&ours| ours == signal).and_then(|index| EARLIER[index].get());
    // SAFETY: these are the kernel's arguments. With the default action back, the raised signal ends the process.
    unsafe {
        if !earlier.is_some_and(|earlier| earlier.call(signal, info, frame)) {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
