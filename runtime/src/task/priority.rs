//! A thread's priority, and what it has inherited from the waiters for its locks. `sched::inheritance` changes them.

use super::activity::Reason;
use super::id::{LockWord, Owner};
use std::panic::Location;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};

/// How many priorities there are. Inside the runtime each is a *level*, and a lower number runs first.
pub const LEVELS: usize = 3;
pub const NORMAL: u8 = 1;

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

/// A thread's wait for a lock.
#[derive(Clone, Copy)]
pub struct LockWait {
    /// It is alive for as long as this is in the thread's `Inheritance`.
    pub lock: *const LockWord,
    pub kind: Reason,
    pub made_at: &'static Location<'static>,
    pub place: &'static Location<'static>,
    pub timed: bool,
    pub notes: WalkNotes,
}

/// What the deadlock walk has learnt about one wait for a lock. `wait::deadlock` explains it.
#[derive(Clone, Copy, Default)]
pub struct WalkNotes {
    /// Its thread has found that it closes no cycle, and so will not withdraw it.
    pub checked: bool,
    /// Tells it from every other wait. It is zero until a shortcut leads here.
    pub number: u64,
    /// A thread further along the chain, and the number of the wait that it was in.
    pub shortcut: Option<(Owner, u64)>,
}

/// A thread's place in the chains of waiters and owners, which other threads change and follow.
pub struct Inheritance {
    /// The level that the thread was given.
    pub base: u8,
    /// For each level, how many of the thread's locks have their best waiter at that level.
    pub inherited: [u32; LEVELS],
    pub waits_for: Option<LockWait>,
}

// SAFETY: the pointer is to a lock, which any thread may use.
unsafe impl Send for Inheritance {}

impl Inheritance {
    pub const fn new() -> Self {
        Self { base: NORMAL, inherited: [0; LEVELS], waits_for: None }
    }

    /// The best of the level that the thread was given and those that it has inherited.
    pub fn level(&self) -> u8 {
        (0..self.base).find(|&level| self.inherited[level as usize] != 0).unwrap_or(self.base)
    }
}

crate::model_static! {
    static IN_USE: AtomicBool = AtomicBool::new(false);
}

/// Whether any thread has ever had a level but the normal one. Until then, nobody inherits one.
#[inline]
pub fn priorities_in_use() -> bool {
    // ORDERING: Relaxed. A waiter that misses the change is found by `come_into_use`, under its `inheritance` lock.
    IN_USE.load(Relaxed)
}

pub fn start_using_priorities() {
    IN_USE.store(true, SeqCst);
}
