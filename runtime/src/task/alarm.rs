//! A thread's alarm: a handler, and the ticks that have come since it was last called. `mask` decides when to ring it.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Only its thread and that thread's signal handler use it. ORDERING: Relaxed, for that reason.
pub struct AlarmState<'a> {
    period: u32,
    ticks: AtomicU32,
    handler: UnsafeCell<Box<dyn FnMut() + 'a>>,
}

impl<'a> AlarmState<'a> {
    pub fn new(period: u32, handler: Box<dyn FnMut() + 'a>) -> Self {
        Self { period, ticks: AtomicU32::new(0), handler: UnsafeCell::new(handler) }
    }

    /// Counts a tick of the thread's own CPU time, and says whether the alarm is now due. Signal-safe.
    pub fn count_tick(&self) -> bool {
        self.ticks.store(self.ticks.load(Relaxed).saturating_add(1), Relaxed);
        self.is_due()
    }

    pub fn is_due(&self) -> bool {
        self.ticks.load(Relaxed) >= self.period
    }

    /// Calls the handler once, however many periods have passed, as a device's held-off interrupts would.
    ///
    /// A panic aborts at this C function: it would unwind a thread that may have been stopped at any instruction.
    ///
    /// # Safety
    /// The caller is the alarm's thread, and is masked so that calls cannot nest.
    pub unsafe extern "C" fn ring(&self) {
        self.ticks.store(0, Relaxed);
        // SAFETY: calls do not nest, and nothing else touches the handler while the alarm is set.
        unsafe { (*self.handler.get())() }
    }
}
