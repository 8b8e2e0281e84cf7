//! Poisoning: a lock remembers that its holder panicked, and so may have left the data half changed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LockResult, PoisonError};
use std::thread::panicking;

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
