//! Cancel scopes: the stretches of code that a deadline or a token covers.
//!
//! A scope is a frame on the stack of the thread that entered it. It points to the scope around it, and a thread-local
//! points to the innermost. Nothing happens at a deadline unless a thread is waiting: each cancellable wait takes the
//! earlier of its own deadline and its scope's. So a timeout needs no timer of its own, and leaves none behind.
//!
//! Invariant: a scope is marked as *interrupted* exactly when a wait or a check inside it has failed because it, or a
//! scope around it, was cancelled. A wait that is woken just as it is cancelled succeeds, and marks nothing.
//!
//! Rejected: unwinding the cancelled thread. Other people's crates do not expect a `read` to panic.

use super::error::Cancelled;
use super::token::{Subscription, Token};
use crate::sched;
use crate::sys::{self, Instant};
use crate::task::{self, Masked, Outcome, Reason, Wait};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{cell::Cell, iter, ptr, task::Waker, time::Duration};

sys::model_thread_local! {
    static INNERMOST: Cell<ScopeRef> = Cell::new(ScopeRef::NONE);
}

struct Scope<'a> {
    outer: Option<&'a Scope<'a>>,
    /// The earliest deadline of this scope and those around it.
    deadline: Instant,
    /// The program's token, if this scope was entered with one.
    given: Option<&'a Token>,
    /// What waits listen to: a private token that follows those of this scope and of all around it. So the threads of a
    /// server that all run under one token do not meet at its lock each time that they wait.
    merged: Option<&'a Token>,
    /// ORDERING: Relaxed. Only scoped threads share it, and they have been joined by the time that it is read.
    interrupted: AtomicBool,
}

/// A thread's innermost scope, if it has one, in a form that a scoped thread can inherit.
#[derive(Clone, Copy, Debug)]
pub struct ScopeRef(*const Scope<'static>);

// SAFETY: a scope is `Sync`, and `enter` answers for its lifetime.
unsafe impl Send for ScopeRef {}
// SAFETY: as above.
unsafe impl Sync for ScopeRef {}

impl ScopeRef {
    const NONE: Self = Self(ptr::null());

    /// The caller's.
    #[inline(always)]
    pub fn current() -> Self {
        INNERMOST.with(Cell::get)
    }

    /// Makes this the caller's innermost scope until the result is dropped.
    ///
    /// # Safety
    /// The result is dropped before the scope ends, and after the results of any later calls on this thread.
    #[inline(always)]
    pub unsafe fn enter(self) -> Entered {
        Entered(INNERMOST.with(|innermost| innermost.replace(self)))
    }
}

/// Holds the scope that its thread goes back to.
#[must_use = "the scope is left at once if this is dropped"]
pub struct Entered(ScopeRef);

impl Drop for Entered {
    #[inline(always)]
    fn drop(&mut self) {
        INNERMOST.with(|innermost| innermost.set(self.0));
    }
}

#[inline(always)]
fn with_innermost<R>(f: impl for<'a> FnOnce(Option<&'a Scope<'a>>) -> R) -> R {
    // SAFETY: a scope outlives its time as the innermost, which includes this call.
    f(unsafe { ScopeRef::current().0.cast::<Scope<'_>>().as_ref() })
}

impl<'a> Scope<'a> {
    /// A scope that adds nothing to `outer`.
    #[inline(always)]
    fn inside(outer: Option<&'a Self>) -> Self {
        let (deadline, merged) = outer.map_or((Instant::NEVER, None), |outer| (outer.deadline, outer.merged));
        Self { outer, deadline, given: None, merged, interrupted: AtomicBool::new(false) }
    }

    #[inline(always)]
    fn run<T>(&self, f: impl FnOnce() -> T) -> Result<T, Cancelled> {
        let value = {
            // SAFETY: it is dropped at the end of this block, while we still borrow the scope.
            let _entered = unsafe { ScopeRef(ptr::from_ref(self).cast()).enter() };
            f()
        };
        if self.interrupted.load(Relaxed) { Err(Cancelled) } else { Ok(value) }
    }

    /// This scope and those around it, from the inside out.
    fn outwards(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |scope| scope.outer)
    }

    fn check(&self) -> Result<(), Cancelled> {
        let now = if self.deadline == Instant::NEVER { Instant::default() } else { Instant::now() };
        let is_cancelled = |scope: &Self| scope.deadline <= now || scope.given.is_some_and(Token::is_cancelled);
        let (depth, _) = match self.outwards().enumerate().filter(|(_, scope)| is_cancelled(scope)).last() {
            Some(outermost_cancelled) => outermost_cancelled,
            None => return Ok(()),
        };
        self.outwards().take(depth + 1).for_each(|scope| scope.interrupted.store(true, Relaxed));
        Err(Cancelled)
    }

    fn block(&self, masked: &mut Masked, wait: &Wait, deadline: Instant) -> Outcome {
        if self.deadline.has_passed() {
            wait.cancel_own();
        }
        let block = |masked: &mut Masked| sched::block(masked, wait, deadline.min(self.deadline));
        let outcome = match self.merged {
            // SAFETY: `sched::block` does not unwind.
            Some(token) => unsafe { token.watch(masked, wait, block) },
            None => block(masked),
        };
        if outcome == Outcome::TimedOut && self.deadline < deadline { Outcome::Cancelled } else { outcome }
    }
}

/// Calls `f` on this thread, and cancels its waits once `time` has passed.
///
/// The result is `Err` only if a wait or a [`check`] inside `f` was cancelled, by this scope or by one around it. What
/// `f` returned is then dropped. Work that finished keeps its value, however late it is.
///
/// ```
/// use setpark::cancel::{self, Cancelled};
/// use std::time::Duration;
///
/// let brief = Duration::from_millis(1);
/// assert_eq!(cancel::timeout(brief, || cancel::sleep(Duration::MAX)), Err(Cancelled));
/// assert_eq!(cancel::timeout(brief, || 6 * 7), Ok(42));
/// ```
#[inline]
pub fn timeout<T>(time: Duration, f: impl FnOnce() -> T) -> Result<T, Cancelled> {
    let deadline = limit(Instant::after(time));
    with_innermost(|outer| Scope { deadline, ..Scope::inside(outer) }.run(f))
}

/// As [`timeout`], until the instant `at`.
#[inline]
pub fn deadline<T>(at: std::time::Instant, f: impl FnOnce() -> T) -> Result<T, Cancelled> {
    timeout(at.saturating_duration_since(std::time::Instant::now()), f)
}

impl Token {
    /// Calls `f` on this thread, and cancels its waits once this token is cancelled. The result is as for [`timeout`].
    ///
    /// `f` is called even if the token has been cancelled already.
    pub fn run<T>(&self, f: impl FnOnce() -> T) -> Result<T, Cancelled> {
        with_innermost(|outer| {
            let (merged, inherited) = (Self::new(), Scope::inside(outer));
            let _following = (merged.follow(self), inherited.merged.map(|outer| merged.follow(outer)));
            Scope { given: Some(self), merged: Some(&merged), ..inherited }.run(f)
        })
    }
}

/// Calls `f` outside every deadline and token that covers the caller. It is for cleaning up after a cancellation.
///
/// ```
/// use setpark::cancel;
/// use std::time::Duration;
///
/// let finished = cancel::timeout(Duration::ZERO, || cancel::shield(|| cancel::sleep(Duration::from_millis(1))));
/// assert_eq!(finished, Ok(Ok(())));
/// ```
#[inline]
pub fn shield<T>(f: impl FnOnce() -> T) -> T {
    // SAFETY: it names no scope, and is dropped when we return.
    let _entered = unsafe { ScopeRef::NONE.enter() };
    f()
}

/// Fails if the caller's scope has been cancelled. A long computation calls it now and then, as only waits are ended.
#[inline]
pub fn check() -> Result<(), Cancelled> {
    with_innermost(|scope| scope.map_or(Ok(()), Scope::check))
}

/// Sleeps for at least `time`, unless the caller's scope is cancelled first or has been already.
///
/// # Panics
/// If the thread holds a `SpinLock` or the interrupt mask.
#[track_caller]
pub fn sleep(time: Duration) -> Result<(), Cancelled> {
    task::assert_may_park();
    if time.is_zero() {
        sched::yield_now();
        return check();
    }
    let _waiting = sched::waiting_for(Reason::Sleep, 0);
    sleep_until(Instant::after(time))
}

/// As `sleep`, until `deadline`. A masked caller sleeps in the kernel.
pub fn sleep_until(deadline: Instant) -> Result<(), Cancelled> {
    let outcome = block(&mut Masked::new(), &Wait::new(), deadline);
    if outcome == Outcome::Cancelled { Err(interrupt()) } else { Ok(()) }
}

/// As `sched::block`, but the wait also ends when the caller's scope is cancelled.
///
/// This marks no scope, because the caller may yet find that it was woken too. If it does fail, it calls `interrupt`.
pub fn block(masked: &mut Masked, wait: &Wait, deadline: Instant) -> Outcome {
    with_innermost(|scope| match scope {
        Some(scope) => scope.block(masked, wait, deadline),
        None => sched::block(masked, wait, deadline),
    })
}

/// Sleeps until `wait` is woken. If the caller is cancelled first, the wait is left armed, and its wake is kept.
pub fn until_woken(masked: &mut Masked, wait: &Wait) -> Result<(), Cancelled> {
    if block(masked, wait, Instant::NEVER) != Outcome::Woken {
        wait.rearm_unless_woken();
    }
    wait.outcome().map(drop).ok_or_else(interrupt)
}

/// Marks the cancelled scopes as interrupted, for a caller that is about to fail because `block` was cancelled.
#[cold]
pub fn interrupt() -> Cancelled {
    check().err().unwrap_or(Cancelled)
}

/// Whether the caller is inside any scope.
#[inline]
pub fn is_active() -> bool {
    !ScopeRef::current().0.is_null()
}

/// The earlier of `deadline` and that of the caller's scope. A caller that waits in the kernel calls `check`
/// afterwards.
#[inline]
pub fn limit(deadline: Instant) -> Instant {
    with_innermost(|scope| scope.map_or(deadline, |scope| scope.deadline.min(deadline)))
}

/// Whether a token covers the caller. If so, a caller that waits in the kernel needs `subscribe`.
#[inline]
pub fn has_token() -> bool {
    with_innermost(|scope| scope.is_some_and(|scope| scope.merged.is_some()))
}

/// Has `waker` woken when a token cancels the caller's scope, or now if one has. `None` if no token covers the caller.
///
/// The cancelling thread wakes it, and may do so just after the result has been dropped.
pub fn subscribe(waker: Waker) -> Option<Subscription> {
    with_innermost(|scope| Some(scope?.merged?.wake_on_cancel(waker)))
}
