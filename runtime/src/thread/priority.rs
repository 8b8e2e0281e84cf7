//! Thread priorities.

use super::Thread;
use crate::interrupt::Masked;
use crate::sched::record::LEVELS;

/// Which runnable threads get the CPUs, and which waiter a lock wakes first.
///
/// A higher thread takes a CPU from a lower one within a tick. Lower ones still get about one slice in 16, so that
/// they release any lock of a C library in the end. A thread that holds a `Mutex`, or an `RwLock` for writing, runs at
/// the priority of its best waiter until it lets go.
///
/// For an OS thread it orders waits, and leaves the kernel's scheduling as it is.
///
/// ```
/// use setpark::thread::{self, Priority};
///
/// let urgent = thread::Builder::new().priority(Priority::High).spawn(|| {
///     thread::current().set_priority(Priority::Low);
///     thread::current().priority()
/// })?;
/// assert_eq!(urgent.join().unwrap(), Priority::Low);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// For work that can wait.
    Low,
    /// What every thread starts with, whatever its spawner has.
    #[default]
    Normal,
    /// For work that must not wait behind computations.
    High,
}

impl Priority {
    pub(crate) fn level(self) -> u8 {
        LEVELS as u8 - 1 - self as u8
    }

    pub(crate) fn of_level(level: u8) -> Self {
        [Self::High, Self::Normal, Self::Low][level as usize]
    }
}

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
