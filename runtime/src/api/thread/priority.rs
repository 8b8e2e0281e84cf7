//! Thread priorities.

use super::{Priority, Thread};
use crate::interrupt::Masked;

impl Thread {
    /// The priority that the thread was given, without any that it has inherited.
    #[must_use]
    pub fn priority(&self) -> Priority {
        Priority::of_level(self.record.base_level(&Masked::new()))
    }

    /// Changes the thread's priority, and with it the thread's place in any queue.
    pub fn set_priority(&self, priority: Priority) {
        self.record.set_base_level(&Masked::new(), priority.level());
    }
}
