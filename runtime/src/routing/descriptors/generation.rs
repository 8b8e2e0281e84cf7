//! Telling apart the files that have one descriptor number in turn.
//!
//! A call that blocks in the kernel holds its file, whatever becomes of the number. A parked call has only the number,
//! so it must not try again once that has been closed.
//!
//! Invariant: once `end` has found no try under way, no call of the old generation makes another. One word holds both
//! the generation and the count of tries, so either a try finds the new generation or the closer finds the try.

use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

/// The low half of the word counts the tries that are under way.
const ONE_GENERATION: u64 = 1 << 32;

/// Which file a number named.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Generation(u64);

#[derive(Default)]
pub struct Generations(AtomicU64);

impl Generations {
    #[inline]
    pub fn current(&self) -> Generation {
        // ORDERING: Relaxed. A caller that has learnt of the new file is ordered after its number's last close.
        Generation(self.0.load(Relaxed) / ONE_GENERATION)
    }

    /// Calls `attempt`, unless `generation` has ended. It must not unwind.
    #[inline]
    pub fn during<R>(&self, generation: Generation, attempt: impl FnOnce() -> R) -> Option<R> {
        // ORDERING: Relaxed, as changes to one word fall in one order.
        let result = (self.0.fetch_add(1, Relaxed) / ONE_GENERATION == generation.0).then(attempt);
        // ORDERING: Release pairs with the Acquire in `end`, so the try is over before the number is closed.
        self.0.fetch_sub(1, Release);
        result
    }

    /// Ends the present generation, and calls `pause` for as long as a try is under way and `pause` returns true.
    pub fn end(&self, mut pause: impl FnMut() -> bool) {
        let mut word = self.0.fetch_add(ONE_GENERATION, Acquire);
        while !word.is_multiple_of(ONE_GENERATION) && pause() {
            word = self.0.load(Acquire);
        }
    }
}
