//! Deadlines and cancellation, for waits in any crate.
//!
//! A deadline or a [`Token`] belongs to a stretch of code, its *scope*, and covers every wait inside it. Nothing is
//! unwound or killed: a wait fails with an error, and the code returns in its usual way. Once cancelled, a scope stays
//! so.
//!
//! ```
//! use setpark::{cancel, sync::mpsc};
//! use std::time::Duration;
//!
//! let (_requests, inbox) = mpsc::channel::<u32>();
//! let request = cancel::timeout(Duration::from_millis(5), || inbox.recv_cancellable());
//! assert_eq!(request, Err(cancel::Cancelled));
//! ```
//!
//! | Wait | When its scope is cancelled |
//! |---|---|
//! | a socket or a pipe | fails with an error for which [`is_cancellation`] holds |
//! | [`sleep`], and the `*_cancellable` forms of `recv`, `send`, `join`, and `Condvar` and `Semaphore` waits | fails with [`Cancelled`], and loses no item or permit |
//! | a lock, a futex, and any other wait that has std's signature | goes on |
//!
//! A call that needs no wait succeeds. The threads of a [`thread::scope`] inherit the scope that it was called in, and
//! threads from [`thread::spawn`] inherit none.

use super::thread;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fmt, sync::mpsc};

pub use crate::wait::cancel::{Cancelled, Token, check, deadline, is_cancellation, shield, sleep, timeout};

/// Calls `f`, which spawns threads that may borrow, and waits for them all. The first to fail cancels the rest.
///
/// It returns their values in the order of their spawning, or else the first error. `f` is cancelled with the threads,
/// and any deadline or token that covers the caller covers them too.
///
/// ```
/// use setpark::cancel;
/// use std::{io, time::Duration};
///
/// let replies = cancel::group(|group| {
///     group.spawn(|| Ok(cancel::sleep(Duration::MAX)?));
///     group.spawn(|| Err(io::Error::other("the back end is down")));
/// });
/// assert_eq!(replies.unwrap_err().to_string(), "the back end is down");
/// ```
///
/// # Panics
/// If `f` or a thread panics. That cancels the rest too, and the first panic goes on once they have all ended.
#[track_caller]
pub fn group<'env, T, E>(f: impl for<'scope> FnOnce(&Group<'scope, 'env, T, E>)) -> Result<Vec<T>, E>
where
    T: Send + 'env,
    E: Send + 'env,
{
    let (token, (reports, received)) = (Token::new(), mpsc::channel());
    // The threads' own errors say whether they were cancelled.
    let _ = token.run(|| {
        thread::scope(|scope| {
            let group = Group { scope, token: token.clone(), reports, spawned: AtomicUsize::new(0) };
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| f(&group))) {
                report(&group.reports, &token, Err(panic));
            }
        })
    });
    let (mut values, mut first_error) = (Vec::new(), None);
    for report in received.try_iter() {
        match report.unwrap_or_else(|panic| resume_unwind(panic)) {
            Ok(numbered) => values.push(numbered),
            Err(error) => _ = first_error.get_or_insert(error),
        }
    }
    values.sort_unstable_by_key(|&(number, _)| number);
    first_error.map_or_else(|| Ok(values.into_iter().map(|(_, value)| value).collect()), Err)
}

/// How a thread ended: with its number and its value, with an error, or with a panic.
type Report<T, E> = thread::Result<Result<(usize, T), E>>;

/// Sends a failure before it cancels the others, so that it comes ahead of the errors that it causes.
fn report<T, E>(reports: &mpsc::Sender<Report<T, E>>, token: &Token, report: Report<T, E>) {
    let failed = !matches!(report, Ok(Ok(_)));
    // The receiver outlives the group.
    let _ = reports.send(report);
    if failed {
        token.cancel();
    }
}

/// Spawns the threads of a [`group`].
pub struct Group<'scope, 'env, T, E> {
    scope: &'scope thread::Scope<'scope, 'env>,
    token: Token,
    reports: mpsc::Sender<Report<T, E>>,
    /// ORDERING: Relaxed, as the numbers need only differ.
    spawned: AtomicUsize,
}

impl<'scope, T: Send + 'scope, E: Send + 'scope> Group<'scope, '_, T, E> {
    /// Spawns a thread that may borrow from outside the group.
    ///
    /// # Panics
    /// If the thread cannot be made.
    #[track_caller]
    pub fn spawn(&self, f: impl FnOnce() -> Result<T, E> + Send + 'scope) {
        let (number, reports, token) = (self.spawned.fetch_add(1, Relaxed), self.reports.clone(), self.token.clone());
        let numbered = AssertUnwindSafe(move || f().map(|value| (number, value)));
        self.scope.spawn(move || report(&reports, &token, catch_unwind(numbered)));
    }
}

impl<T, E> fmt::Debug for Group<'_, '_, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Group").field("spawned", &self.spawned.load(Relaxed)).finish_non_exhaustive()
    }
}
