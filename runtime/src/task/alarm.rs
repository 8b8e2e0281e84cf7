//! A thread's alarm: counting its ticks, and calling its handler when one is taken.
//!
//! Invariant: a handler runs masked, and only where its thread held no mask. So it never nests, and never finds its own
//! thread holding a `SpinLock`.

use super::{Masked, PROGRAM, RUNTIME, announce_hold};
use crate::machine::{local::Local, sanitizer::Revealed};
use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed, Ordering::SeqCst, compiler_fence};

/// What `Local::alarm` points at. Only its thread and that thread's signal handler use it, so all is Relaxed.
pub struct Setting<'a> {
    period: u32,
    ticks: AtomicU32,
    handler: UnsafeCell<Box<dyn FnMut() + 'a>>,
}

impl<'a> Setting<'a> {
    pub fn new(period: u32, handler: Box<dyn FnMut() + 'a>) -> Self {
        Self { period, ticks: AtomicU32::new(0), handler: UnsafeCell::new(handler) }
    }

    fn of(local: &Local) -> Option<&Self> {
        // SAFETY: the thread clears the pointer before it frees the setting.
        unsafe { local.alarm.load(Relaxed).cast::<Self>().as_ref() }
    }
}

/// Counts a tick of the thread's own CPU time. True if its alarm is due. Signal-safe.
pub fn count_tick(local: &Local) -> bool {
    Setting::of(local).is_some_and(|alarm| {
        // Ticks that come while it is held off make one call, as a device's interrupts would.
        let ticks = alarm.ticks.load(Relaxed).saturating_add(1);
        alarm.ticks.store(ticks, Relaxed);
        ticks >= alarm.period
    })
}

/// Calls the handler if it is due. `masked` is the thread's only mask.
pub fn ring_if_due(masked: &Masked) {
    /// A panic cannot cross this boundary, and aborts: it would unwind a thread that was stopped at any instruction.
    extern "C" fn call(alarm: &Setting<'_>) {
        // SAFETY: calls do not nest, and nothing else touches the handler while the alarm is set.
        unsafe { (*alarm.handler.get())() }
    }
    let local = masked.local();
    let Some(alarm) = Setting::of(local).filter(|alarm| alarm.ticks.load(Relaxed) >= alarm.period) else { return };
    alarm.ticks.store(0, Relaxed);
    // The handler is the program's code, so it runs under the program's kind of mask, which forbids parking.
    let _revealed = Revealed::new();
    local.mask.store(PROGRAM, Relaxed);
    announce_hold(local, true);
    compiler_fence(SeqCst);
    call(alarm);
    compiler_fence(SeqCst);
    announce_hold(local, false);
    local.mask.store(RUNTIME, Relaxed);
}
