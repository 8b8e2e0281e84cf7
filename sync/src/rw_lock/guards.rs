//! The two guards of the reader-writer lock.

use super::{RawRwLock, RwLock};
use crate::poison::Entry;
use setpark_runtime::internal::Label;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{fmt, marker::PhantomData, mem::ManuallyDrop};

/// Shares an [`RwLock`] and lends its value. Dropping it unlocks.
#[must_use = "the RwLock is unlocked at once if this is dropped"]
#[clippy::has_significant_drop]
pub struct RwLockReadGuard<'a, T: ?Sized + 'a> {
    raw: &'a RawRwLock,
    label: &'a Label,
    /// Not a reference, which would promise that the value stays unchanged to the end of a call that drops the guard.
    value: *const T,
}

// SAFETY: a shared guard lends only a shared value.
unsafe impl<T: ?Sized + Sync> Sync for RwLockReadGuard<'_, T> {}
impl<T: ?Sized + RefUnwindSafe> UnwindSafe for RwLockReadGuard<'_, T> {}
impl<T: ?Sized + RefUnwindSafe> RefUnwindSafe for RwLockReadGuard<'_, T> {}

impl<'a, T: ?Sized> RwLockReadGuard<'a, T> {
    /// # Safety
    /// The caller has just become a reader, and has no guard for that.
    #[inline]
    pub(super) unsafe fn new(lock: &'a RwLock<T>) -> Self {
        Self { raw: &lock.raw, label: &lock.label, value: lock.value.with(|value| value) }
    }
}

impl<T: ?Sized> Deref for RwLockReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard keeps writers out.
        unsafe { &*self.value }
    }
}

impl<T: ?Sized> Drop for RwLockReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.label.release();
        // SAFETY: the guard holds the lock for reading.
        unsafe { self.raw.unlock_read() };
    }
}

/// Holds an [`RwLock`] alone and lends its value. Dropping it unlocks.
#[must_use = "the RwLock is unlocked at once if this is dropped"]
#[clippy::has_significant_drop]
pub struct RwLockWriteGuard<'a, T: ?Sized + 'a> {
    lock: &'a RwLock<T>,
    entry: Entry,
    /// The lock word names the thread that took it.
    not_send: PhantomData<*const ()>,
}

// SAFETY: a shared guard lends only a shared value.
unsafe impl<T: ?Sized + Sync> Sync for RwLockWriteGuard<'_, T> {}

impl<'a, T: ?Sized> RwLockWriteGuard<'a, T> {
    /// # Safety
    /// The caller has just become the writer, and has no guard for that.
    #[inline]
    pub(super) unsafe fn new(lock: &'a RwLock<T>) -> Self {
        Self { lock, entry: Entry::now(), not_send: PhantomData }
    }

    /// Goes on as a reader, and lets other readers in. No writer can come in between.
    pub fn downgrade(guard: Self) -> RwLockReadGuard<'a, T> {
        let lock = ManuallyDrop::new(guard).lock;
        // SAFETY: the guard held the lock for writing, and is gone.
        unsafe {
            lock.raw.unlock_write(true);
            RwLockReadGuard::new(lock)
        }
    }
}

impl<T: ?Sized> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        self.lock.value.with(|value| unsafe { &*value })
    }
}

impl<T: ?Sized> DerefMut for RwLockWriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock alone, and `&mut self` bars any other borrow.
        self.lock.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T: ?Sized> Drop for RwLockWriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.lock.poison.leave(self.entry);
        self.lock.label.release();
        // SAFETY: the guard holds the lock for writing.
        unsafe { self.lock.raw.unlock_write(false) };
    }
}

crate::format_as_value!(RwLockReadGuard, RwLockWriteGuard);
