//! Pacing the wait for a spin lock.

use super::{doze, yield_core};
use std::hint::spin_loop;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Doublings of the delay before a spinner gives its core to the kernel: 255 pauses, about 6 µs, in all.
const SPIN_ROUNDS: u32 = 8;
/// Kernel yields before it sleeps instead. A yield does nothing for a holder of lower kernel priority.
const YIELD_ROUNDS: u32 = 64;

/// Paces a wait for a holder that is masked, so on a CPU unless the kernel has taken that away.
#[derive(Debug, Default)]
pub struct Backoff(u32);

impl Backoff {
    /// Waits a little, and longer with each call. It never parks, and is signal-safe.
    pub fn pause(&mut self) {
        match self.0 {
            round @ ..SPIN_ROUNDS => (0..1 << round).for_each(|_| spin_loop()),
            SPIN_ROUNDS..YIELD_ROUNDS => yield_core(),
            _ => doze(),
        }
        self.0 = self.0.saturating_add(1);
    }

    /// Spins until `word` has been seen to differ from `value`.
    pub(crate) fn pause_while(&mut self, word: &AtomicU32, value: u32) {
        self.pause();
        // ORDERING: Relaxed, as the caller goes on to acquire the word.
        while word.load(Relaxed) == value {
            self.pause();
        }
    }

    /// Tells `pause_while` that `word` has changed. Only loom needs telling.
    #[inline(always)]
    pub(crate) fn changed(_word: &AtomicU32) {}
}
