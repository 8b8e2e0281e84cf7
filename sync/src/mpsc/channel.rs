//! A channel: a buffer and a wait queue under one guard.
//!
//! Invariant: the queue holds the receiver only while there is no message, and senders only while there is no room. So
//! it never holds both.
//!
//! Each waiter's parcel has room for one message. Its waker fills or empties that, so a woken thread has nothing left
//! to do and no race to lose. No message is dropped under the guard.
//!
//! Rejected: std's channel over routed futex waits. It spins and yields before it parks, which delays the very
//! thread that it waits for.

use super::buffer::{Buffer, Segment};
use setpark_runtime::internal::{GaveUp, Instant, Reason, Request, waiting_for};
use setpark_runtime::internal::{WaitQueue, WaitQueueGuard};
use std::mem;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::mpsc::{RecvTimeoutError, TrySendError};

/// A waiter's key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    Receiver,
    Sender,
}

/// How long a call waits for a message, or for room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    NoWait,
    Until(Instant),
    UntilCancelled,
}

impl Limit {
    pub const NONE: Self = Self::Until(Instant::NEVER);

    /// Parks the caller, which is a sender if it has a `message`. Returns what is in its parcel afterwards.
    #[inline(always)]
    #[track_caller]
    fn wait<T>(self, queue: Guard<'_, T>, message: Option<T>) -> (Result<(), GaveUp>, Option<T>) {
        let deadline = match self {
            Self::Until(deadline) if !deadline.has_passed() => deadline,
            Self::UntilCancelled => Instant::NEVER,
            _ => return (Err(GaveUp::TimedOut), message),
        };
        let (role, reason) =
            if message.is_some() { (Role::Sender, Reason::Send) } else { (Role::Receiver, Reason::Receive) };
        let _waiting = waiting_for(reason, queue.address());
        let request = Request::carrying(role, message).until(deadline).cancellable(self == Self::UntilCancelled);
        queue.wait_with(request, || (), |_| ())
    }
}

type Guard<'a, T> = WaitQueueGuard<'a, State<T>, Role, Option<T>>;

struct State<T> {
    buffer: Buffer<T>,
    senders: usize,
    has_receiver: bool,
}

pub struct Channel<T> {
    queue: WaitQueue<State<T>, Role, Option<T>>,
    bound: Option<usize>,
}

impl<T> UnwindSafe for Channel<T> {}
impl<T> RefUnwindSafe for Channel<T> {}

impl<T> Channel<T> {
    /// A channel with one sender and its receiver.
    #[track_caller]
    pub fn new(bound: Option<usize>) -> Self {
        let state = State { buffer: Buffer::with_capacity(bound.unwrap_or(0)), senders: 1, has_receiver: true };
        Self { queue: WaitQueue::keyed(state), bound }
    }

    /// Sends `message`. It reports a full channel if there is still no room at the `limit`.
    #[inline]
    #[track_caller]
    pub fn send(&self, message: T, limit: Limit) -> Result<(), TrySendError<T>> {
        self.send_with(message, limit, None)
    }

    /// As `send`, with a segment to grow by, which is freed after the guard if it is not needed.
    #[inline(always)]
    #[track_caller]
    fn send_with(&self, message: T, limit: Limit, mut segment: Option<Segment<T>>) -> Result<(), TrySendError<T>> {
        let mut queue = self.queue.lock();
        if !queue.has_receiver {
            return Err(TrySendError::Disconnected(message));
        }
        if let Some(receiver) = queue.first_waiter(Role::Receiver) {
            // The parcel was empty. Forgetting that `None` spares the compiler the code to drop a message.
            mem::forget(receiver.parcel.replace(Some(message)));
            queue.wake_first(Role::Receiver);
        } else if self.bound == Some(queue.buffer.len_of_ring()) {
            return match limit.wait(queue, Some(message)) {
                (_, None) => Ok(()),
                (Ok(()), Some(unsent)) => Err(TrySendError::Disconnected(unsent)),
                (Err(_), Some(unsent)) => Err(TrySendError::Full(unsent)),
            };
        } else if let Some(new) = segment.take() {
            let _spent = queue.buffer.push_in(new, message);
            drop(queue);
        } else if let Err((message, previous)) = queue.buffer.push(message) {
            drop(queue);
            return self.grow_slow(message, previous);
        }
        Ok(())
    }

    #[cold]
    fn grow_slow(&self, message: T, previous: usize) -> Result<(), TrySendError<T>> {
        self.send_with(message, Limit::NoWait, Some(Segment::after(previous)))
    }

    /// Takes a message. It reports a timeout if there is still none at the `limit`.
    #[inline]
    #[track_caller]
    pub fn receive(&self, limit: Limit) -> Result<T, RecvTimeoutError> {
        let mut queue = self.queue.lock();
        let offered = queue.first_waiter(Role::Sender).and_then(|sender| sender.parcel.take());
        if offered.is_some() {
            queue.wake_first(Role::Sender);
        }
        match (queue.buffer.pop(), offered) {
            (Some((message, _spent)), offered) => {
                // The room that we have just made is the waiting sender's, so this cannot fail.
                mem::forget(offered.map(|offered| queue.buffer.push(offered)));
                drop(queue);
                Ok(message)
            }
            (None, Some(message)) => Ok(message),
            (None, None) if queue.senders == 0 => Err(RecvTimeoutError::Disconnected),
            (None, None) => match limit.wait(queue, None) {
                (_, Some(message)) => Ok(message),
                (Ok(()), None) => Err(RecvTimeoutError::Disconnected),
                (Err(_), None) => Err(RecvTimeoutError::Timeout),
            },
        }
    }

    pub fn add_sender(&self) {
        self.queue.lock().senders += 1;
    }

    pub fn drop_sender(&self) {
        let mut queue = self.queue.lock();
        queue.senders -= 1;
        if queue.senders == 0 {
            queue.wake_all();
        }
    }

    /// Turns senders away, and drops the messages now: one of them may hold the last sender.
    pub fn drop_receiver(&self) {
        let mut queue = self.queue.lock();
        queue.has_receiver = false;
        queue.wake_all();
        let _unread = mem::replace(&mut queue.buffer, Buffer::with_capacity(0));
        drop(queue);
    }
}
