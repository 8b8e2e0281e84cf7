//! The small values that name a thread, the holder of a lock, and a CPU.

use crate::sys::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fmt, num::NonZero, ops::Deref, sync::atomic::AtomicU32};

/// Tells threads apart. No two in a process ever have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ThreadId(NonZero<u64>);

impl ThreadId {
    /// Ids count from 1.
    #[inline]
    pub(crate) fn new(number: u64) -> Self {
        Self(NonZero::new(number).unwrap_or(NonZero::<u64>::MAX))
    }

    pub(crate) fn number(self) -> u64 {
        self.0.get()
    }
}

/// Displays as `thread 7` or `thread 7 "name"`. The name is escaped, so it cannot pass for a line of the report.
pub struct Title<'a>(pub ThreadId, pub Option<&'a str>);

impl fmt::Display for Title<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "thread {}", self.0.number())?;
        self.1.map_or(Ok(()), |name| write!(f, " {name:?}"))
    }
}

/// Names a thread in a lock word: its task's index, and how often that task has been reused. It is never zero,
/// and its low `FLAG_BITS` bits are. No two threads get the same one, even if the first ended holding a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner(pub u64);

impl Owner {
    /// How many low bits a lock may use for its own ends.
    pub const FLAG_BITS: u32 = 4;
    pub(super) const GENERATION: u64 = 1 << 32;

    pub(super) fn first(index: usize) -> Self {
        Self(Self::GENERATION | (index as u64) << Self::FLAG_BITS)
    }

    pub(crate) fn index(self) -> usize {
        (self.0 as u32 >> Self::FLAG_BITS) as usize
    }
}

/// The word of a lock that can have an owner: an `Owner`, or with `SHARED` a count of holders, or zero; and `WAKE`.
pub struct LockWord(pub AtomicU64);

impl LockWord {
    /// Sends the release to the wait queue.
    pub const WAKE: u64 = 1;
    /// The rest of the word counts holders, and names none.
    pub const SHARED: u64 = 2;

    /// The sole holder that `word` names.
    #[inline]
    pub fn owner_in(word: u64) -> Option<Owner> {
        (word & Self::SHARED == 0 && word > Self::WAKE).then_some(Owner(word & !Self::WAKE))
    }

    /// The sole holder a moment ago.
    #[inline]
    pub fn owner(&self) -> Option<Owner> {
        // ORDERING: Relaxed, as a name guards no data.
        Self::owner_in(self.0.load(Relaxed))
    }
}

impl Deref for LockWord {
    type Target = AtomicU64;

    #[inline(always)]
    fn deref(&self) -> &AtomicU64 {
        &self.0
    }
}

/// A scheduler's place in the table of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SchedulerId(pub u16);

impl SchedulerId {
    /// The most schedulers in a process.
    pub const LIMIT: usize = 1 << 14;
}

/// One CPU of one scheduler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CpuId {
    pub scheduler: SchedulerId,
    pub index: u16,
}

/// An `Option<CpuId>`. ORDERING: Relaxed. Whoever has been handed the task has acquired this too; to others it is a hint.
#[derive(Default)]
pub struct AtomicCpuId(AtomicU32);

impl AtomicCpuId {
    #[inline(always)]
    pub fn get(&self) -> Option<CpuId> {
        let word = self.0.load(Relaxed).checked_sub(1)?;
        Some(CpuId { scheduler: SchedulerId((word >> 16) as u16), index: word as u16 })
    }

    #[inline(always)]
    pub fn set(&self, cpu: Option<CpuId>) {
        self.0.store(cpu.map_or(0, |cpu| (u32::from(cpu.scheduler.0) << 16 | u32::from(cpu.index)) + 1), Relaxed);
    }
}
