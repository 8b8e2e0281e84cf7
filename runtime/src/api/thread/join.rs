//! The handle that waits for a thread and takes its result.

use super::handle::Thread;
use super::packet::ResultCell;
use super::run_next_if_new;
use crate::sched;
use crate::sys::{self, Instant};
use crate::task::{Masked, Reason, assert_may_park};
use crate::wait::cancel::{self, Cancelled};
use std::{error::Error, fmt, io, sync::Arc, thread::Result};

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
        self.assert_may_join();
        self.wait()
    }

    #[track_caller]
    fn assert_may_join(&self) {
        assert_may_park();
        assert!(!std::ptr::eq(self.thread.task, sched::current()), "a thread cannot join itself: it would deadlock");
    }

    /// Waits until the thread has ended, unless the caller's cancel scope is cancelled first.
    #[track_caller]
    pub fn await_end(&self) -> std::result::Result<(), Cancelled> {
        self.assert_may_join();
        if self.is_finished() {
            return Ok(());
        }
        let _waiting = sched::waiting_for(Reason::Join, self.thread.task.id() as usize);
        cancel::until_woken(&mut Masked::new(), &self.thread.task.exit)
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

    /// As [`join`](Self::join), but gives the handle back if the thread is still running when the caller's
    /// [scope](crate::cancel) is cancelled. The thread itself goes on.
    #[track_caller]
    pub fn join_cancellable(self) -> std::result::Result<Result<T>, JoinCancelled<Self>> {
        if self.0.await_end().is_ok() { Ok(self.0.wait()) } else { Err(JoinCancelled(self)) }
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

/// The error of a cancelled join. It holds the handle, with which the thread can still be joined.
pub struct JoinCancelled<H>(pub H);

impl<H> fmt::Debug for JoinCancelled<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("JoinCancelled").finish_non_exhaustive()
    }
}

impl<H> fmt::Display for JoinCancelled<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cancelled while joining a thread")
    }
}

impl<H> Error for JoinCancelled<H> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&Cancelled)
    }
}

impl<H> From<JoinCancelled<H>> for Cancelled {
    fn from(_: JoinCancelled<H>) -> Self {
        Self
    }
}

impl<H> From<JoinCancelled<H>> for io::Error {
    fn from(_: JoinCancelled<H>) -> Self {
        Cancelled.into()
    }
}
