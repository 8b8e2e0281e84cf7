//! Wakes that a signal handler could not finish, because it may have interrupted the holder of a spin lock.
//!
//! The handler pushes the wake on a stack that needs no lock, and rings a monitor, which finishes it.

use super::list::Unlisted;
use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::{iter, ptr};

/// What is left to do.
pub enum Wake<T: 'static> {
    /// Queue a thread whose wait has been ended.
    Enqueue(Unlisted<T>),
    /// Call a function that does the waking.
    Call(fn()),
}

/// Room for one deferred wake.
pub struct Deferred<T: 'static> {
    /// Whoever sets it may write `wake`, which then belongs to the stack until it is cleared.
    in_use: AtomicBool,
    wake: Cell<Option<Wake<T>>>,
    next: AtomicPtr<Self>,
}

// SAFETY: `in_use` gives the cell to one thread at a time.
unsafe impl<T: Sync> Sync for Deferred<T> {}

impl<T> Deferred<T> {
    pub const fn new() -> Self {
        Self { in_use: AtomicBool::new(false), wake: Cell::new(None), next: AtomicPtr::new(ptr::null_mut()) }
    }

    /// Empties room that may have been zeroed.
    ///
    /// # Safety
    /// It is not in use.
    pub unsafe fn overwrite(&self) {
        // SAFETY: as the caller promised.
        unsafe { self.wake.as_ptr().write(None) };
    }
}

/// It is only ever emptied whole, so a push cannot mistake a reused top for an unchanged stack.
pub struct DeferredWakes<T: 'static>(AtomicPtr<Deferred<T>>);

impl<T> DeferredWakes<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// If `room` is on the stack already, this does nothing: the wake that it holds must cover both. Signal-safe.
    pub fn push(&self, room: &'static Deferred<T>, wake: Wake<T>) {
        // ORDERING: AcqRel pairs with the swap in `take`, so that a wake which covers ours sees what we did before.
        if !room.in_use.swap(true, AcqRel) {
            room.wake.set(Some(wake));
            // ORDERING: Release pairs with the Acquire in `take`, and carries the link and the wake.
            let _ = self.0.fetch_update(Release, Relaxed, |top| {
                room.next.store(top, Relaxed);
                Some(ptr::from_ref(room).cast_mut())
            });
        }
    }

    pub fn take(&self) -> impl Iterator<Item = Wake<T>> {
        let mut top = self.0.swap(ptr::null_mut(), Acquire);
        iter::from_fn(move || {
            // SAFETY: `push` takes only rooms that last for ever.
            let room = unsafe { top.as_ref() }?;
            let wake = room.wake.take();
            top = room.next.load(Relaxed);
            room.in_use.swap(false, AcqRel);
            wake
        })
    }
}
