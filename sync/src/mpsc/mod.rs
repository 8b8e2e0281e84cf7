//! Channels from many senders to one receiver, with the names and signatures of [`std::sync::mpsc`].
//!
//! A message goes straight to a receiver that is waiting for it, and that thread runs next.
//!
//! ```
//! use setpark::{sync::mpsc, thread};
//!
//! let (results, gathered) = mpsc::sync_channel(4);
//! for n in 1..=100 {
//!     let results = results.clone();
//!     thread::spawn(move || results.send(n).unwrap());
//! }
//! drop(results);
//! assert_eq!(gathered.iter().sum::<u32>(), 5050);
//! ```
//!
//! A call that has to wait panics if the caller holds a `SpinLock` or the interrupt mask.

mod buffer;
mod channel;
mod error;

#[doc(no_inline)]
pub use std::sync::mpsc::{RecvError, RecvTimeoutError, SendError, TryRecvError, TrySendError};

pub use error::SendCancellableError;

use channel::{Channel, Limit};
use setpark_runtime::internal::{Instant, cancel::Cancelled};
use std::panic::RefUnwindSafe;
use std::{cell::Cell, fmt, marker::PhantomData, sync::Arc, time::Duration};

/// A channel that holds any number of messages, so that a send never waits.
#[must_use]
pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    ends(None)
}

/// A channel that holds `bound` messages. With 0, each send waits for a receive.
///
/// # Panics
/// If there is no memory for so many messages.
#[must_use]
#[track_caller]
pub fn sync_channel<T>(bound: usize) -> (SyncSender<T>, Receiver<T>) {
    let (sender, receiver) = ends(Some(bound));
    (SyncSender(sender), receiver)
}

#[track_caller]
fn ends<T>(bound: Option<usize>) -> (Sender<T>, Receiver<T>) {
    let channel = Arc::new(Channel::new(bound));
    (Sender(channel.clone()), Receiver { channel, not_sync: PhantomData })
}

/// The sending end of a [`channel`](fn@channel). Clone it to have more.
pub struct Sender<T>(Arc<Channel<T>>);

impl<T> Sender<T> {
    /// Sends `message`, or gives it back if the receiver is gone.
    #[inline]
    #[track_caller]
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        self.0
            .send(message, Limit::NONE)
            .map_err(|(TrySendError::Full(unsent) | TrySendError::Disconnected(unsent))| SendError(unsent))
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.add_sender();
        Self(self.0.clone())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0.drop_sender();
    }
}

/// The sending end of a [`sync_channel`]. Clone it to have more.
pub struct SyncSender<T>(Sender<T>);

impl<T> SyncSender<T> {
    /// Sends `message` once there is room, or gives it back if the receiver is gone.
    #[inline]
    #[track_caller]
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        self.0.send(message)
    }

    /// As [`send`](Self::send), but gives the message back rather than wait.
    #[inline]
    pub fn try_send(&self, message: T) -> Result<(), TrySendError<T>> {
        self.0.0.send(message, Limit::NoWait)
    }

    /// As [`send`](Self::send), but also gives the message back if it has to wait and the caller's
    /// [scope](setpark_runtime::cancel) is cancelled.
    #[inline]
    #[track_caller]
    pub fn send_cancellable(&self, message: T) -> Result<(), SendCancellableError<T>> {
        self.0.0.send(message, Limit::UntilCancelled).map_err(|error| match error {
            TrySendError::Full(unsent) => SendCancellableError::Cancelled(unsent),
            TrySendError::Disconnected(unsent) => SendCancellableError::Disconnected(unsent),
        })
    }
}

impl<T> Clone for SyncSender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// The receiving end of a channel. Dropping it drops the messages that it has not taken.
pub struct Receiver<T> {
    channel: Arc<Channel<T>>,
    not_sync: PhantomData<Cell<()>>,
}

impl<T> RefUnwindSafe for Receiver<T> {}

impl<T> Receiver<T> {
    /// Takes a message if there is one.
    #[inline]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.channel.receive(Limit::NoWait).map_err(|error| match error {
            RecvTimeoutError::Timeout => TryRecvError::Empty,
            RecvTimeoutError::Disconnected => TryRecvError::Disconnected,
        })
    }

    /// Waits for a message. It fails once there is none and every sender is gone.
    #[inline]
    #[track_caller]
    pub fn recv(&self) -> Result<T, RecvError> {
        self.channel.receive(Limit::NONE).map_err(|_| RecvError)
    }

    /// As [`recv`](Self::recv), for at most `timeout`.
    #[track_caller]
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        self.channel.receive(Limit::Until(Instant::after(timeout)))
    }

    /// As [`recv`](Self::recv), but fails with `Cancelled` if it has to wait and the caller's
    /// [scope](setpark_runtime::cancel) is cancelled. It has then taken no message.
    #[inline]
    #[track_caller]
    pub fn recv_cancellable(&self) -> Result<Result<T, RecvError>, Cancelled> {
        match self.channel.receive(Limit::UntilCancelled) {
            Err(RecvTimeoutError::Timeout) => Err(Cancelled),
            result => Ok(result.map_err(|_| RecvError)),
        }
    }

    /// Waits for each message in turn, until every sender is gone.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter { rx: self }
    }

    /// Takes the messages that are there, and never waits.
    pub fn try_iter(&self) -> TryIter<'_, T> {
        TryIter { rx: self }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.channel.drop_receiver();
    }
}

macro_rules! debug_by_name {
    ($($end:ident),*) => {$(
        impl<T> fmt::Debug for $end<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($end)).finish_non_exhaustive()
            }
        }
    )*};
}
debug_by_name!(Sender, SyncSender, Receiver);

/// Made by [`Receiver::iter`].
#[derive(Debug)]
pub struct Iter<'a, T: 'a> {
    rx: &'a Receiver<T>,
}

/// Made by [`Receiver::try_iter`].
#[derive(Debug)]
pub struct TryIter<'a, T: 'a> {
    rx: &'a Receiver<T>,
}

/// As [`Iter`], but owns the receiver.
#[derive(Debug)]
pub struct IntoIter<T> {
    rx: Receiver<T>,
}

impl<T> Iterator for Iter<'_, T> {
    type Item = T;

    #[track_caller]
    fn next(&mut self) -> Option<T> {
        self.rx.recv().ok()
    }
}

impl<T> Iterator for TryIter<'_, T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.rx.try_recv().ok()
    }
}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    #[track_caller]
    fn next(&mut self) -> Option<T> {
        self.rx.recv().ok()
    }
}

impl<'a, T> IntoIterator for &'a Receiver<T> {
    type Item = T;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

impl<T> IntoIterator for Receiver<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter { rx: self }
    }
}
