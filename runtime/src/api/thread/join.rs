//! The handle that waits for a thread and takes its result.

use super::handle::Thread;
use super::packet::ResultCell;
use crate::api::green::run_next_if_new;
use crate::sched;
use crate::sys::{self, Instant};
use crate::task::{Masked, Reason, assert_may_park};
use std::{fmt, sync::Arc, thread::Result};

/// The contents of a `JoinHandle` or a `ScopedJoinHandle`.
pub(super) struct Joinable<'a, T> {
    pub thread: Thread,
    pub packet: Arc<dyn ResultCell<T> + 'a>,
    /// std's handle, if the thread is an OS thread.
    pub native: Option<Box<std::thread::JoinHandle<()>>>,
}

// SAFETY: the closure and the result are `Send`, and neither can be reached through a shared handle.
unsafe impl<T: Send> Send for Joinable<'_, T> {}
// SAFETY: as above.
unsafe impl<T: Send> Sync for Joinable<'_, T> {}

impl<T> Joinable<'_, T> {
    #[track_caller]
    pub fn join(self) -> Result<T> {
        assert_may_park();
        assert!(!std::ptr::eq(self.thread.task, sched::current()), "a thread cannot join itself: it would deadlock");
        self.wait()
    }

    /// As `join`, but it never panics: a masked caller blocks its worker instead.
    #[track_caller]
    pub fn wait(mut self) -> Result<T> {
        let task = self.thread.task;
        if let Some(native) = self.native.take() {
            // This cannot fail, because the job catches the closure's panic and stores it in the packet.
            let _ = native.join();
        } else if task.exit.outcome().is_none() {
            let _waiting = sched::waiting_for(Reason::Join, task.id() as usize);
            let mut masked = Masked::new();
            run_next_if_new(&masked, task);
            sched::block(&mut masked, &task.exit, Instant::NEVER);
        }
        Arc::get_mut(&mut self.packet)
            .and_then(ResultCell::take)
            .unwrap_or_else(|| sys::fatal("a thread ended without a result"))
    }

    pub fn is_finished(&self) -> bool {
        Arc::strong_count(&self.packet) == 1
    }
}

/// The right to wait for a thread and take its result. Dropping it detaches the thread.
pub struct JoinHandle<T>(pub(super) Joinable<'static, T>);

// SAFETY: a handle exists only for a `Send` result. The bound is left off because std's handle has none.
unsafe impl<T> Send for JoinHandle<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for JoinHandle<T> {}

impl<T> JoinHandle<T> {
    /// The thread's handle.
    #[must_use]
    pub fn thread(&self) -> &Thread {
        &self.0.thread
    }

    /// Waits for the thread to end, its thread-locals' destructors included. Returns its result, or its panic.
    ///
    /// # Panics
    /// If the caller is that thread, or holds a `SpinLock` or the interrupt mask.
    #[track_caller]
    pub fn join(self) -> Result<T> {
        self.0.join()
    }

    /// Whether the thread's closure has returned, so that [`join`](Self::join) will be quick.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").finish_non_exhaustive()
    }
}
