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

use super::alarm::AlarmState;
use super::local::{Local, local};
use super::mask::{Masked, take_pending_slow};
use crate::sys::arch::SignalFrame;
use crate::sys::signal::Chain;
use crate::sys::{Stop, sanitizer, signal, tick};
use std::sync::atomic::Ordering::Relaxed;
use std::{ffi::c_int, sync::Once};

static TICK: Chain = Chain::new(tick::SIGNAL);

/// Installs the handler, the first time that it is called.
pub fn install() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| TICK.install(on_signal, libc::SA_RESTART));
}

// ORDERING: Relaxed throughout, as in `mask`.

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
    let Some(host) = local.host() else { return on_tick_of_os_thread(local) };
    host.ticked.store(true, Relaxed);
    let masked = local.mask.load(Relaxed) != 0;
    if !masked && !frame.broke_a_wait() && host.is_safe_point(frame) {
        local.alarm().map(AlarmState::count_tick);
        return preempt(frame);
    }
    local.pending.store(true, Relaxed);
    if frame.broke_a_wait() {
        // More ticks would only wake the worker again and again, and keep a call with a timeout from ever ending.
        host.ticker.pause();
    } else if masked {
        local.alarm().map(AlarmState::count_tick);
    } else {
        host.ticker.retry();
    }
}

/// An OS thread has ticks only for its alarm.
fn on_tick_of_os_thread(local: &Local) {
    if local.alarm().is_some_and(AlarmState::count_tick) {
        local.pending.store(true, Relaxed);
        if local.mask.load(Relaxed) == 0 {
            take_pending_slow();
        }
    }
}

fn preempt(frame: &mut SignalFrame) {
    let mut masked = Masked::new();
    masked.ring_alarm_if_due();
    // The worker goes on to other threads without returning from this handler, and they need ticks too.
    let in_handler = signal::change_blocked(libc::SIG_SETMASK, frame.blocked());
    masked.suspend(Stop::Preempted);
    // Blocked until the return, or a tick after the unmask could move the thread again and leave the frame stale.
    signal::change_blocked(libc::SIG_SETMASK, in_handler);
    let local = masked.local();
    if let Some(host) = local.host() {
        // The return installs what the frame says, which is still what the last worker had.
        host.adopt(frame);
    }
    // An ordinary unmask could switch with the tick blocked. Any that is pending waits for the next.
    masked.lift_quietly();
}
