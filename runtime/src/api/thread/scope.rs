//! Threads that may borrow from their spawner.
//!
//! Invariant: `scope` neither returns nor unwinds until every thread of it has dropped its closure and its share of
//! the result. Each thread takes itself off the scope's count, so `mem::forget` on a handle cannot end the wait early.

use super::handle::Thread;
use super::join::{JoinCancelled, Joinable};
use super::packet::ScopeState;
use super::spawn::{Builder, expect_spawned};
use crate::sched;
use crate::sys::Instant;
use crate::sys::atomic::AtomicUsize;
use crate::sys::atomic::Ordering::Relaxed;
use crate::task::{Masked, Reason, Wait, assert_may_park};
use crate::wait::cancel::ScopeRef;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::{fmt, io, marker::PhantomData, thread::Result};

/// Spawns threads that may borrow anything that outlives it. Made by [`scope`].
pub struct Scope<'scope, 'env: 'scope> {
    state: Arc<ScopeState>,
    /// Invariant in both lifetimes, so that neither can be shortened to fit a local of the closure.
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

/// Calls `f`, and then waits for every thread that it spawned in the scope.
///
/// A deadline or a token that [covers](crate::cancel) this call covers those threads too.
///
/// ```
/// let mut halves = [0, 0];
/// setpark::thread::scope(|scope| {
///     for half in &mut halves {
///         scope.spawn(|| *half += 21);
///     }
/// });
/// assert_eq!(halves, [21, 21]);
/// ```
///
/// # Panics
/// If a thread panicked and was not joined by hand, or if the caller holds a `SpinLock` or the interrupt mask.
#[track_caller]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    assert_may_park();
    let (members, unhandled_panics) = (AtomicUsize::new(1), AtomicUsize::new(0));
    let state = ScopeState { members, unhandled_panics, empty: Wait::new(), cancel: ScopeRef::current() };
    let scope = Scope { state: Arc::new(state), lifetimes: PhantomData };
    let result = catch_unwind(AssertUnwindSafe(|| f(&scope)));
    scope.state.leave();
    // This wait must not panic. If `f` leaked a mask, it blocks the worker instead.
    let waiting = sched::waiting_for(Reason::Scope, 0);
    sched::block(&mut Masked::new(), &scope.state.empty, Instant::NEVER);
    drop(waiting);
    match result {
        Err(panic) => resume_unwind(panic),
        Ok(_) if scope.state.unhandled_panics.load(Relaxed) != 0 => panic!("a scoped thread panicked"),
        Ok(value) => value,
    }
}

impl<'scope> Scope<'scope, '_> {
    /// Spawns a thread that may borrow from outside the scope.
    ///
    /// # Panics
    /// If the thread cannot be made. [`Builder::spawn_scoped`] returns the error instead.
    #[track_caller]
    pub fn spawn<F, T>(&'scope self, f: F) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        expect_spawned(Builder::new().spawn_scoped(self, f))
    }
}

impl Builder {
    /// As [`Scope::spawn`], with this builder's settings. The errors are those of [`Builder::spawn`].
    #[track_caller]
    pub fn spawn_scoped<'scope, 'env, F, T>(
        self,
        scope: &'scope Scope<'scope, 'env>,
        f: F,
    ) -> io::Result<ScopedJoinHandle<'scope, T>>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        // SAFETY: the scope waits for the thread, and all that `f` and `T` borrow outlives the scope.
        unsafe { self.start(None, Some(&scope.state), f) }.map(ScopedJoinHandle)
    }
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let running = self.state.members.load(Relaxed).saturating_sub(1);
        let panicked = self.state.unhandled_panics.load(Relaxed) != 0;
        let mut fields = f.debug_struct("Scope");
        fields.field("num_running_threads", &running).field("a_thread_panicked", &panicked).finish_non_exhaustive()
    }
}

/// The right to wait for a scoped thread and take its result.
pub struct ScopedJoinHandle<'scope, T>(Joinable<'scope, T>);

impl<T> ScopedJoinHandle<'_, T> {
    /// The thread's handle.
    #[must_use]
    pub fn thread(&self) -> &Thread {
        &self.0.thread
    }

    /// As [`JoinHandle::join`](super::JoinHandle::join). A panic that this returns does not reach the scope.
    #[track_caller]
    pub fn join(self) -> Result<T> {
        self.0.join()
    }

    /// As [`JoinHandle::join_cancellable`](super::JoinHandle::join_cancellable). The scope still waits for the thread.
    #[track_caller]
    pub fn join_cancellable(self) -> std::result::Result<Result<T>, JoinCancelled<Self>> {
        if self.0.await_end().is_ok() { Ok(self.0.wait()) } else { Err(JoinCancelled(self)) }
    }

    /// Whether the thread's closure has returned.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl<T> fmt::Debug for ScopedJoinHandle<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopedJoinHandle").finish_non_exhaustive()
    }
}
