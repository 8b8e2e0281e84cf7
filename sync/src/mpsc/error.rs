//! The one error of a channel that std has no name for.

use setpark_runtime::internal::cancel::Cancelled;
use std::{error::Error, fmt};

/// Why [`SyncSender::send_cancellable`](super::SyncSender::send_cancellable) gave its message back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendCancellableError<T> {
    /// The channel was full, and the caller's scope was cancelled.
    Cancelled(T),
    /// The receiver is gone.
    Disconnected(T),
}

impl<T> SendCancellableError<T> {
    /// The message that was not sent.
    pub fn into_inner(self) -> T {
        let (Self::Cancelled(message) | Self::Disconnected(message)) = self;
        message
    }
}

impl<T> fmt::Debug for SendCancellableError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if matches!(self, Self::Cancelled(_)) { "Cancelled(..)" } else { "Disconnected(..)" })
    }
}

impl<T> fmt::Display for SendCancellableError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Cancelled(_) => "cancelled while sending on a full channel",
            Self::Disconnected(_) => "sending on a closed channel",
        })
    }
}

impl<T> Error for SendCancellableError<T> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        matches!(self, Self::Cancelled(_)).then_some(&Cancelled)
    }
}
