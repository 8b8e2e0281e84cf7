//! Peterson's lock: mutual exclusion from loads and stores alone.
//!
//! Fixes: the race, with no special instruction. Each side says that it wants the lock, then offers the other the
//! first turn. If both want it, the one that offered last waits. So neither is passed over twice.
//!
//! Still wrong: it serves two threads, and it spins. And a real CPU lets a load overtake an earlier store, so it needs
//! SeqCst, which costs as much as the atomic swap that it set out to avoid.
//!
//! It is not behind `lock_api`, whose `lock` cannot tell which side is calling. Each side has a handle instead.

use super::atomic::AtomicBool;
use super::atomic::Ordering::SeqCst;
use setpark_runtime::internal::{UnsafeCell, spin_loop};
use std::ops::{Deref, DerefMut};
use std::{fmt, marker::PhantomData};

/// A value that two threads share through loads and stores alone. Each locks it through its own handle.
///
/// ```
/// let mut count = setpark::sync::classic::Peterson::new(0);
/// setpark::thread::scope(|scope| {
///     for mut handle in count.handles() {
///         scope.spawn(move || *handle.lock() += 1);
///     }
/// });
/// assert_eq!(count.into_inner(), 2);
/// ```
///
/// A value that must stay on its thread cannot leave through a handle:
///
/// ```compile_fail,E0277
/// let mut shared = setpark::sync::classic::Peterson::new(std::rc::Rc::new(0));
/// let [mut handle, _] = shared.handles();
/// setpark::thread::scope(|scope| _ = scope.spawn(move || drop(handle.lock())));
/// ```
pub struct Peterson<T> {
    /// For each side, whether it holds the lock or waits for it. Only that side writes it.
    wants: [AtomicBool; 2],
    /// The side that goes first if both want the lock. The sides are `false` and `true`.
    turn: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: Send> Sync for Peterson<T> {}

impl<T> Peterson<T> {
    /// An unlocked lock.
    pub fn new(value: T) -> Self {
        Self { wants: Default::default(), turn: AtomicBool::default(), value: UnsafeCell::new(value) }
    }

    /// The two sides. They borrow the lock exclusively and cannot be cloned, so there is never a third.
    pub fn handles(&mut self) -> [PetersonHandle<'_, T>; 2] {
        // An earlier handle may have leaked its guard.
        self.wants = Default::default();
        [false, true].map(|me| PetersonHandle { lock: self, me })
    }

    /// Unwraps the value.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }

    fn wants(&self, side: bool) -> &AtomicBool {
        &self.wants[usize::from(side)]
    }
}

/// One side of a [`Peterson`] lock.
#[derive(Debug)]
pub struct PetersonHandle<'a, T> {
    lock: &'a Peterson<T>,
    me: bool,
}

impl<T> PetersonHandle<'_, T> {
    /// Spins until this side has the lock.
    pub fn lock(&mut self) -> PetersonGuard<'_, T> {
        let (lock, me, other) = (self.lock, self.me, !self.me);
        // ORDERING: SeqCst keeps our two stores before our loads. With less, both sides' stores can still be in their
        // CPUs' store buffers while each reads that the other does not want the lock.
        lock.wants(me).store(true, SeqCst);
        lock.turn.store(other, SeqCst);
        while lock.wants(other).load(SeqCst) && lock.turn.load(SeqCst) == other {
            spin_loop();
        }
        PetersonGuard { lock, me, lends: PhantomData }
    }
}

/// Holds a [`Peterson`] lock and lends its value. Dropping it unlocks.
#[must_use = "the lock is released at once if this is dropped"]
pub struct PetersonGuard<'a, T> {
    lock: &'a Peterson<T>,
    me: bool,
    /// So that the guard can be shared between threads only if the value can.
    lends: PhantomData<&'a mut T>,
}

impl<T> Drop for PetersonGuard<'_, T> {
    fn drop(&mut self) {
        // ORDERING: this publishes our writes to the other side's load. SeqCst puts it in the one order of the rest.
        self.lock.wants(self.me).store(false, SeqCst);
    }
}

impl<T> Deref for PetersonGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the algorithm keeps the other side out, and this side's handle is borrowed by its one guard.
        self.lock.value.with(|value| unsafe { &*value })
    }
}

impl<T> DerefMut for PetersonGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and `&mut self` bars any other borrow.
        self.lock.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T> fmt::Debug for Peterson<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peterson").field("wants", &self.wants).field("turn", &self.turn).finish_non_exhaustive()
    }
}

impl<T: fmt::Debug> fmt::Debug for PetersonGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
