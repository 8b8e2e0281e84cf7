//! Threads that a signal handler has woken and could not queue, because it may have interrupted a guard lock's holder.
//!
//! Invariant: whoever adds a thread rings the monitor, which queues it.

use super::record::{Record, Unlisted};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{iter, ptr};

/// A stack with no lock. It is only ever emptied whole, so a push cannot mistake a reused top for an unchanged stack.
#[derive(Default)]
pub struct Deferred(AtomicPtr<Record>);

impl Deferred {
    /// Signal-safe.
    pub fn push(&self, thread: Unlisted) {
        let record = thread.record();
        // ORDERING: Release pairs with the Acquire in `take`, and carries the link and the thread.
        let _ = self.0.fetch_update(Release, Relaxed, |top| {
            record.next_deferred.store(top, Relaxed);
            Some(ptr::from_ref(record).cast_mut())
        });
    }

    pub fn take(&self) -> impl Iterator<Item = Unlisted> {
        let mut top = self.0.swap(ptr::null_mut(), Acquire);
        // SAFETY: records are never freed, and each pusher gave up its right to list the thread.
        iter::from_fn(move || unsafe {
            let record = top.as_ref()?;
            // Read first: once it is queued, the thread may run and be deferred again.
            top = record.next_deferred.load(Relaxed);
            Some(Unlisted::new(record))
        })
    }
}
