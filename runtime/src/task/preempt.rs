//! Taking a tick: the timer interrupt's handler.
//!
//! The handler runs on the thread's own stack and switches from inside, so the kernel has saved every register, as a
//! trap frame would. The thread comes back here, perhaps on another worker, and the return restores them.
//!
//! | The tick finds the thread             | It is taken                                           |
//! |---------------------------------------|-------------------------------------------------------|
//! | masked                                | at the last unmask                                    |
//! | in libc, a handler or a loader lock   | when the retry or an unmask finds the thread outside  |
//! | anywhere else                         | now                                                   |
//!
//! ThreadSanitizer holds a tick back until the thread's next atomic operation or call into libc, and then runs the
//! handler with every signal blocked and a copy of the old frame. The thread is preempted there.
//!
//! Rejected: `SA_NODEFER`, which lets a second tick in before the first has looked at where the thread is.

use super::{Masked, RUNTIME, alarm};
use crate::machine::arch::SignalFrame;
use crate::machine::local::{Local, local};
use crate::machine::signal::{self, Chain};
use crate::machine::{fork, host::Host, platform::Platform, sanitizer, stack::Stop, tick};
use std::sync::atomic::{Ordering::Relaxed, Ordering::SeqCst, compiler_fence};
use std::{ffi::c_int, mem, sync::Once};

static TICK: Chain = Chain::new(tick::SIGNAL);

/// Installs the handler, the first time that it is called.
pub fn install() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| TICK.install(on_signal, libc::SA_RESTART));
}

// ORDERING: Relaxed throughout, as in the parent module.

unsafe extern "C" fn on_signal(_: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) {
    let _in_handler = sanitizer::InHandler::new();
    // SAFETY: the kernel passes valid pointers, which last until the handler returns. `errno` is the thread's own.
    unsafe {
        if !tick::is_ours(&*info) {
            let _revealed = sanitizer::Revealed::new();
            TICK.pass_on(info, frame);
            return;
        }
        let errno = *libc::__errno_location();
        on_tick(local(), &mut *frame);
        *libc::__errno_location() = errno;
    }
}

/// Runs with the tick blocked, so the thread cannot move until it chooses to.
fn on_tick(local: &Local, frame: &mut SignalFrame) {
    let Some(host) = Host::of(local) else { return on_tick_of_os_thread(local) };
    host.ticked.store(true, Relaxed);
    let masked = local.mask.load(Relaxed) != 0;
    if !masked && is_safe_point(host, frame) {
        alarm::count_tick(local);
        return preempt(frame);
    }
    local.pending.store(true, Relaxed);
    if frame.broke_a_wait() {
        // More ticks would only wake the worker again and again, and keep a call with a timeout from ever ending.
        host.ticker.pause();
    } else if masked {
        alarm::count_tick(local);
    } else {
        host.ticker.retry();
    }
}

/// An OS thread has ticks only for its alarm.
fn on_tick_of_os_thread(local: &Local) {
    if alarm::count_tick(local) {
        local.pending.store(true, Relaxed);
        if local.mask.load(Relaxed) == 0 {
            take_pending_slow();
        }
    }
}

fn is_safe_point(host: &Host, frame: &SignalFrame) -> bool {
    let platform = Platform::get();
    !host.in_handler(frame.blocked(), frame.stack_pointer())
        && !in_foreign_code(platform, frame)
        && !platform.glibc.caller_holds_loader_lock()
}

#[cfg(not(setpark_tsan))]
fn in_foreign_code(platform: &Platform, frame: &SignalFrame) -> bool {
    platform.foreign_code.was_interrupted(frame)
}

/// The frame says where the thread was. Where it is now, only its stack can tell.
#[cfg(setpark_tsan)]
fn in_foreign_code(platform: &Platform, _: &SignalFrame) -> bool {
    sanitizer::any_caller(&mut |address| platform.foreign_code.was_interrupted(&SignalFrame::at(address)))
}

fn preempt(frame: &mut SignalFrame) {
    let mut masked = Masked::new();
    alarm::ring_if_due(&masked);
    // The worker goes on to other threads without returning from this handler, and they need ticks too.
    let in_handler = signal::change_blocked(libc::SIG_SETMASK, frame.blocked());
    masked.suspend(Stop::Preempted);
    // Blocked until the return, or a tick after the unmask could move the thread again and leave the frame stale.
    signal::change_blocked(libc::SIG_SETMASK, in_handler);
    let local = masked.local();
    if let Some(host) = Host::of(local) {
        // The return installs what the frame says, which is still what the last worker had.
        host.adopt(frame);
    }
    // An ordinary unmask could switch with the tick blocked. Any that is pending waits for the next.
    unmask_quietly(masked);
}

/// Takes the pending tick, unless the unmask was inside a handler or a loader lock.
#[cold]
pub fn take_pending_slow() {
    let mut masked = Masked::new();
    let local = masked.local();
    // If it is false, a tick came since the caller looked, and has preempted the thread already.
    if local.pending.swap(false, Relaxed) {
        match Host::of(local).filter(|_| fork::has_workers()) {
            Some(host) if host.caller_in_handler() || Platform::get().glibc.caller_holds_loader_lock() => {
                host.ticker.retry();
            }
            Some(_) => {
                alarm::ring_if_due(&masked);
                masked.suspend(Stop::Preempted);
            }
            None => alarm::ring_if_due(&masked),
        }
    }
    // Not an ordinary unmask, which would come back here: on a very short slice, deeper each time.
    unmask_quietly(masked);
}

/// Unmasks without looking for a pending tick.
fn unmask_quietly(masked: Masked) {
    let local = masked.local();
    mem::forget(masked);
    sanitizer::unmasking();
    compiler_fence(SeqCst);
    local.mask.store(local.mask.load(Relaxed) - RUNTIME, Relaxed);
}
