//! loom's atomics for the classic locks. The flag makes up for two gaps in loom, so that they can follow the textbook.

#![expect(missing_docs, reason = "the methods are std's")]

pub use loom::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use loom::sync::atomic::{self, fence};

#[derive(Debug, Default)]
pub struct AtomicBool(atomic::AtomicBool);

impl AtomicBool {
    pub fn load(&self, order: Ordering) -> bool {
        self.0.load(order)
    }

    /// A swap, as loom can put a plain store before a swap that came earlier, and strand the spinner.
    pub fn store(&self, value: bool, order: Ordering) {
        self.swap(value, order);
    }

    pub fn swap(&self, value: bool, order: Ordering) -> bool {
        let old = self.0.swap(value, order);
        // loom takes a SeqCst access for AcqRel, and keeps the single order only among fences.
        if order == Ordering::SeqCst {
            fence(order);
        }
        old
    }

    pub fn compare_exchange(&self, old: bool, new: bool, success: Ordering, failure: Ordering) -> Result<bool, bool> {
        self.0.compare_exchange(old, new, success, failure)
    }
}
