//! Poisoning: a lock remembers that its holder panicked, and so may have left the data half changed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LockResult, PoisonError, TryLockError, TryLockResult};
use std::{fmt, thread::panicking};

/// ORDERING: Relaxed, as the lock orders every access that matters.
pub struct Poison(AtomicBool);

/// Whether the holder was already panicking when it took the lock. That panic poisons nothing.
#[derive(Clone, Copy)]
pub struct Entry(bool);

impl Entry {
    #[inline]
    pub fn now() -> Self {
        Self(panicking())
    }
}

impl Poison {
    pub const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    #[inline]
    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn clear(&self) {
        self.0.store(false, Relaxed);
    }

    /// Call it just before releasing the lock.
    #[inline]
    pub fn leave(&self, entry: Entry) {
        if !entry.0 && panicking() {
            self.0.store(true, Relaxed);
        }
    }

    #[inline]
    pub fn wrap<T>(&self, value: T) -> LockResult<T> {
        if self.is_set() { Err(PoisonError::new(value)) } else { Ok(value) }
    }
}

/// The result of a try for a lock. `guard` is called only if the lock was `taken`.
#[inline]
pub fn attempt<G>(taken: bool, guard: impl FnOnce() -> LockResult<G>) -> TryLockResult<G> {
    if taken { Ok(guard()?) } else { Err(TryLockError::WouldBlock) }
}

/// Prints a lock as std does, from a try for its `guard`.
pub fn describe(
    mut fields: fmt::DebugStruct<'_, '_>,
    guard: TryLockResult<impl fmt::Debug>,
    if_locked: &dyn fmt::Debug,
    poison: &Poison,
) -> fmt::Result {
    match guard {
        Ok(guard) => fields.field("data", &guard),
        Err(TryLockError::Poisoned(error)) => fields.field("data", error.get_ref()),
        Err(TryLockError::WouldBlock) => fields.field("data", if_locked),
    };
    fields.field("poisoned", &poison.is_set()).finish_non_exhaustive()
}
