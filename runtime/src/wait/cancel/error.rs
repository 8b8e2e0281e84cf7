//! The error of a wait that was cancelled, and how it travels inside an `io::Error`.

use crate::sys;
use std::{error::Error, fmt, io, iter};

/// A wait was ended because its deadline passed or its [`Token`](super::Token) was cancelled.
///
/// It converts into an [`io::Error`] for which [`is_cancellation`] holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Cancelled;

impl fmt::Display for Cancelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cancelled: the deadline passed, or a token was cancelled")
    }
}

impl Error for Cancelled {}

impl From<Cancelled> for io::Error {
    /// The kind is neither `Interrupted` nor `WouldBlock`, which callers would retry.
    fn from(cancelled: Cancelled) -> Self {
        Self::other(cancelled)
    }
}

/// Whether `error`, or an error that it wraps, comes from a cancelled wait.
///
/// ```
/// use setpark::cancel::{Cancelled, is_cancellation};
/// use std::io;
///
/// assert!(is_cancellation(&Cancelled.into()));
/// assert!(!is_cancellation(&io::ErrorKind::TimedOut.into()));
/// ```
#[must_use]
pub fn is_cancellation(error: &io::Error) -> bool {
    // The `source` of an `io::Error` passes over the error that it wraps.
    fn cause<'a>(&error: &&'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
        error.downcast_ref::<io::Error>().map_or_else(|| error.source(), |error| Some(error.get_ref()?))
    }
    // A routed libc function can fail only through `errno`.
    let is_routed = |error: &io::Error| error.raw_os_error().is_some_and(|code| Some(code) == sys::ECANCELED);
    iter::successors(Some(error as &dyn Error), cause)
        .any(|error| error.is::<Cancelled>() || error.downcast_ref().is_some_and(is_routed))
}
