//! Taking a tick: the timer interrupt's handler.
//!
//! The handler runs on the thread's own stack and switches from inside, so the kernel has saved every register, as a
//! trap frame would. The thread comes back here, perhaps on another worker, and the return restores them.
//!
//! | The tick finds the thread             | It is taken                                           |
//! |---------------------------------------|-------------------------------------------------------|
//! | masked                                | at the last unmask                                    |
//! | in libc, a handler or a loader lock   | when the retry or an unmask finds the thread outside  |
//! | in a wait, which the tick has broken  | as above; the wall clock then spares the thread       |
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
use crate::sys::tick_signal::{self, Source};
use crate::sys::{Stop, sanitizer, signal, signal_stack};
use std::sync::atomic::Ordering::Relaxed;
use std::{ffi::c_int, sync::Once};

/// Installs the handler, the first time that it is called.
pub fn install() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| tick_signal::install(on_signal));
}

// ORDERING: Relaxed throughout, as in `mask`.

unsafe extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, frame: *mut SignalFrame) {
    let _in_handler = sanitizer::InHandler::new();
    // SAFETY: the kernel passes valid pointers, which last until the handler returns. `errno` is the thread's own.
    unsafe {
        let Some(source) = tick_signal::identify(signal, info, frame) else { return };
        let errno = *libc::__errno_location();
        on_tick(local(), source, &mut *frame);
        *libc::__errno_location() = errno;
    }
}

/// Runs with the tick blocked, so the thread cannot move until it chooses to.
fn on_tick(local: &Local, source: Source, frame: &mut SignalFrame) {
    #[cfg(feature = "sim")]
    if local.simulation.get().is_some_and(|simulation| !simulation.takes_tick()) {
        return;
    }
    let Some(host) = local.host() else { return on_tick_of_os_thread(local) };
    host.ticked.store(true, Relaxed);
    let (masked, stack, broke_a_wait) = (local.mask.load(Relaxed) != 0, local.stack(), frame.broke_a_wait());
    if broke_a_wait && source == Source::WallTimer {
        // The thread will try its call again, with the whole timeout, and another such tick would break that too. So
        // the wall clock stops whenever this thread runs, until a CPU-time tick shows that it has begun to compute.
        stack.inspect(|stack| stack.set_after_each_stop(Some(pause_wall_clock)));
        local.pending.store(true, Relaxed);
        return host.ticker.pause();
    }
    if !broke_a_wait && source == Source::CpuTimer {
        stack.inspect(|stack| stack.set_after_each_stop(None));
    }
    if !masked && host.is_safe_point(frame) {
        if !signal_stack::holds(&frame.alternate_stack(), &raw const masked as usize) {
            local.alarm().map(AlarmState::count_tick);
            return preempt(frame);
        }
        // This handler is on the signal stack, which cannot move with the thread.
        if stack.is_some_and(|stack| stack.range().contains(&frame.registers().sp)) && tick_signal::relay(source) {
            return;
        }
    }
    local.pending.store(true, Relaxed);
    if broke_a_wait {
        host.ticker.pause();
    } else if masked {
        local.alarm().map(AlarmState::count_tick);
        if source == Source::WallTimer {
            host.ticker.repeat();
        }
    } else {
        host.ticker.retry();
    }
}

fn pause_wall_clock() {
    local().host().inspect(|host| host.ticker.pause());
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
        // The return installs the signal stack that the frame names, which may be the last worker's.
        if !local.stack().is_some_and(|stack| stack.has_signal_stack()) {
            frame.set_alternate_stack(host.signal_stack.0);
        }
    }
    // An ordinary unmask could switch with the tick blocked. Any that is pending waits for the next.
    masked.lift_quietly();
}
