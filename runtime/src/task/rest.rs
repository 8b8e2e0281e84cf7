//! Lending a stack that nothing runs on to the keeper, which gives its unused pages back to the kernel.
//!
//! Invariant: no thread runs on a stack, and no signal arrives on it, while the keeper has it.
//!
//! | From    | Event   | To      | Made by                                             |
//! |---------|---------|---------|-----------------------------------------------------|
//! | InUse   | begin   | Resting | the worker that has left the stack                  |
//! | Resting | lend    | Lent    | the keeper, which then makes it Resting again       |
//! | Resting | end     | InUse   | the worker that will resume it. It waits while Lent |
//!
//! Rejected: a plain flag and `membarrier`, which would save a resume its locked instruction. A sandbox may forbid it.

use crate::sys::Backoff;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

const IN_USE: u32 = 0;
const RESTING: u32 = 1;
const LENT: u32 = 2;

/// Who has a stack. A new one is in use.
pub struct Rest(AtomicU32);

impl Rest {
    pub fn new() -> Self {
        Self(AtomicU32::new(IN_USE))
    }

    /// Call it after leaving the stack, and before any other worker can have it.
    #[inline(always)]
    pub fn begin(&self) {
        // ORDERING: Release pairs with the Acquire in `lend`, and carries the stack and the place where it stopped.
        self.0.store(RESTING, Release);
    }

    /// Call it before running on the stack.
    #[inline(always)]
    pub fn end(&self) {
        // ORDERING: Relaxed, as the last `begin` came to the caller with the thread, and only this call ends a rest.
        if self.0.load(Relaxed) != IN_USE && !self.try_end() {
            self.end_slow();
        }
    }

    #[inline(always)]
    fn try_end(&self) -> bool {
        // ORDERING: Acquire pairs with the Release in `lend`, so that the keeper is done before the thread runs.
        self.0.compare_exchange(RESTING, IN_USE, Acquire, Relaxed).is_ok()
    }

    #[cold]
    fn end_slow(&self) {
        let mut backoff = Backoff::default();
        while !self.try_end() {
            backoff.pause_while(&self.0, LENT);
        }
    }

    /// Calls `f` if the stack is resting, and keeps every worker off it meanwhile.
    pub fn lend(&self, f: impl FnOnce()) {
        // ORDERING: see `begin` and `try_end`.
        if self.0.compare_exchange(RESTING, LENT, Acquire, Relaxed).is_ok() {
            f();
            self.0.swap(RESTING, Release);
            Backoff::changed(&self.0);
        }
    }
}
