//! Who has a stack: its thread, nobody, or the keeper, which gives its unused pages back to the kernel.
//!
//! Invariant: no thread runs on a stack, and no signal arrives on it, while the keeper has it.
//!
//! | From     | Event   | To       | Made by                                             |
//! |----------|---------|----------|-----------------------------------------------------|
//! | InUse    | release | Released | the worker that has left the stack                  |
//! | Released | lend    | Lent     | the keeper, which then makes it Released again      |
//! | Released | claim   | InUse    | the worker that will resume it. It waits while Lent |
//!
//! Rejected: a plain flag and `membarrier`, which would save a resume its locked instruction. A sandbox may forbid it.

use crate::sys::Backoff;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

const IN_USE: u32 = 0;
const RELEASED: u32 = 1;
const LENT: u32 = 2;

/// Who has a stack. A new one is in use.
pub struct Custody(AtomicU32);

impl Custody {
    pub fn new() -> Self {
        Self(AtomicU32::new(IN_USE))
    }

    /// Call it after leaving the stack, and before any other worker can have it.
    #[inline(always)]
    pub fn release(&self) {
        // ORDERING: Release pairs with the Acquire in `lend`, and carries the stack and the place where it stopped.
        self.0.store(RELEASED, Release);
    }

    /// Call it before running on the stack.
    #[inline(always)]
    pub fn claim(&self) {
        // ORDERING: Relaxed, as the last `release` came to the caller with the thread, and only this call stores `IN_USE`.
        if self.0.load(Relaxed) != IN_USE && !self.try_claim() {
            self.claim_slow();
        }
    }

    #[inline(always)]
    fn try_claim(&self) -> bool {
        // ORDERING: Acquire pairs with the Release in `lend`, so that the keeper is done before the thread runs.
        self.0.compare_exchange(RELEASED, IN_USE, Acquire, Relaxed).is_ok()
    }

    #[cold]
    fn claim_slow(&self) {
        let mut backoff = Backoff::default();
        while !self.try_claim() {
            backoff.pause_while(&self.0, LENT);
        }
    }

    /// Calls `f` if the stack has been released, and keeps every worker off it meanwhile.
    pub fn lend(&self, f: impl FnOnce()) {
        // ORDERING: see `release` and `try_claim`.
        if self.0.compare_exchange(RELEASED, LENT, Acquire, Relaxed).is_ok() {
            f();
            self.0.swap(RELEASED, Release);
            Backoff::changed(&self.0);
        }
    }
}
