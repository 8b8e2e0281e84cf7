//! A thread's priority: the level that it was given, and the levels that waiters have lent it.
//!
//! Invariant: a record's `level` is the best of its base and its loans, and changes only under its `standing` guard.
//!
//! Whoever changes a level moves the thread in its run queue, or *nudges* it out of its wait. A nudged thread takes
//! its new place in the wait queue by itself, and if that is a lock's, lends the new level to the lock's owner. So a
//! loan travels down a chain of any length, one thread at a time.
//!
//! Rejected: walking the chain, as illumos does. The walker needs every queue's guard in turn, in no fixed order.

use super::record::{LEVELS, NORMAL, Owner, Record};
use super::wait::Wait;
use super::{Placement, deliver, find, requeue};
use crate::activity::Reason;
use crate::interrupt::Masked;
use std::panic::Location;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

#[cfg(not(loom))]
static IN_USE: AtomicBool = AtomicBool::new(false);
#[cfg(loom)]
loom::lazy_static!(static ref IN_USE: AtomicBool = AtomicBool::new(false););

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

/// Whether any thread has ever had a level but the normal one. Until then, locks make no loans.
#[inline]
pub fn in_use() -> bool {
    // ORDERING: Relaxed. A waiter that misses the change is found by `come_into_use`, under its `standing` guard.
    IN_USE.load(Relaxed)
}

/// The lock that a thread is waiting for. It is alive for as long as this is in the thread's `Standing`.
#[derive(Clone, Copy)]
pub struct Want {
    /// A `Turnstile`.
    pub lock: *const (),
    pub kind: Reason,
    pub made_at: &'static Location<'static>,
    pub place: &'static Location<'static>,
    pub timed: bool,
}

/// What other threads change or follow in a record.
pub struct Standing {
    base: u8,
    /// How many locks that the thread holds have lent it each level.
    loans: [u32; LEVELS],
    pub want: Option<Want>,
}

// SAFETY: the pointer is to a lock, which any thread may use.
unsafe impl Send for Standing {}

impl Standing {
    pub const fn new() -> Self {
        Self { base: NORMAL, loans: [0; LEVELS], want: None }
    }
}

/// A level that the waiters for one lock have lent to its owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loan(Owner);

impl Loan {
    const LEVEL: u64 = (1 << Owner::FLAG_BITS) - 1;
    pub const NONE: Self = Self(Owner(0));

    pub fn new(to: Owner, level: u8) -> Self {
        Self(Owner(to.0 | u64::from(level)))
    }

    /// Makes loan `new` in place of this one.
    pub(crate) fn replace(&mut self, masked: &Masked, new: Self) {
        if *self != new {
            // In this order, so that an owner whose loan only changes level never drops below both.
            new.count(masked, 1);
            std::mem::replace(self, new).count(masked, -1);
        }
    }

    fn count(self, masked: &Masked, change: i32) {
        let (owner, level) = (Owner(self.0.0 & !Self::LEVEL), (self.0.0 & Self::LEVEL) as usize);
        if let Some(record) = find(owner) {
            record.change_standing(masked, |standing| {
                // An owner that has ended may have left its record to another thread since `find` looked.
                if record.owner() == owner {
                    standing.loans[level] = standing.loans[level].saturating_add_signed(change);
                }
            });
        }
    }
}

impl Record {
    /// The level that the thread was given.
    pub(crate) fn base_level(&self, masked: &Masked) -> u8 {
        self.standing.with(masked, |standing| standing.base)
    }

    /// The caller holds one of the record's references.
    pub(crate) fn set_base_level(&'static self, masked: &Masked, level: u8) {
        if level != NORMAL && !in_use() {
            come_into_use(masked);
        }
        self.change_standing(masked, |standing| standing.base = level);
    }

    /// Forgets the record's last thread, which may have ended with a lock held and a loan unpaid.
    #[inline]
    pub(super) fn reset_standing(&self, masked: &Masked) {
        if in_use() {
            self.standing.with(masked, |standing| {
                *standing = Standing::new();
                self.level.store(NORMAL, Relaxed);
            });
        }
    }

    fn change_standing(&'static self, masked: &Masked, change: impl FnOnce(&mut Standing)) {
        let (before, after) = self.standing.with(masked, |standing| {
            change(standing);
            let level = (0..standing.base).find(|&level| standing.loans[level as usize] != 0).unwrap_or(standing.base);
            // ORDERING: SeqCst, before our looks at the thread's wait and queue. A level guards no data.
            (self.level.swap(level, SeqCst), level)
        });
        if before != after {
            requeue(masked, self, after > before);
            self.nudge(masked);
        }
    }

    /// Has the thread look again at its place in the wait queue that it is in, or else in its next.
    fn nudge(&'static self, masked: &Masked) {
        if let Some(wakeup) = Wait::nudge(&self.queued) {
            deliver(masked, wakeup, Placement::Fresh);
        }
    }
}

/// Has the threads that already wait for locks make their loans.
#[cold]
fn come_into_use(masked: &Masked) {
    IN_USE.store(true, SeqCst);
    for record in (0..).map_while(super::record_at) {
        if record.standing.with(masked, |standing| standing.want.is_some()) {
            record.nudge(masked);
        }
    }
}
