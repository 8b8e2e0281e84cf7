//! A channel: a buffer and a wait queue under one guard.
//!
//! Invariant: the queue holds the receiver only while there is no message, and senders only while there is no room. So
//! it never holds both.
//!
//! Each waiter's tag is the address of a *parcel* on its stack. Its waker fills or empties that, so a woken thread has
//! nothing left to do and nothing to lose a race for. No message is dropped under the guard.
//!
//! Rejected: std's channel over routed futex waits. It spins and yields before it parks, which delays the very
//! thread that it waits for.

use super::buffer::{Block, Buffer};
use setpark_runtime::internal::{Instant, Ticket, UnsafeCell};
use setpark_runtime::internal::{Reason, waiting_for};
use setpark_runtime::park::{WaitQueue, WaitQueueGuard};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::mpsc::{RecvTimeoutError, TrySendError};
use std::{mem, ptr};

/// The bit of a tag that marks the receiver.
const RECEIVER: usize = 1;

/// Aligned, to leave that bit free. While its thread is queued, it belongs to whoever holds the guard.
#[repr(align(2))]
struct Parcel<T>(UnsafeCell<Option<T>>);

impl<T> Parcel<T> {
    /// Parks the caller with `contents`. Returns what is in the parcel afterwards, and whether it was woken.
    #[inline]
    #[track_caller]
    fn wait(queue: Guard<'_, T>, contents: Option<T>, role: usize, deadline: Instant) -> (Option<T>, bool) {
        let reason = if contents.is_some() { Reason::Send } else { Reason::Receive };
        let _waiting = waiting_for(reason, queue.address());
        let parcel = Self(UnsafeCell::new(contents));
        let ticket = Ticket { tag: ptr::from_ref(&parcel).expose_provenance() | role, ..Ticket::until(deadline) };
        let woken = queue.wait_as(ticket, || ()).is_some();
        (parcel.0.into_inner(), woken)
    }

    /// The parcel of the first waiter, if it has this `role`.
    #[inline]
    fn first<'a>(queue: &'a Guard<'_, T>, role: usize) -> Option<&'a Self> {
        let tag = queue.iter().next()?.tag();
        // SAFETY: only `wait` queues a thread here, and its parcel stays until it has left the queue, which the borrow
        // of the guard prevents.
        (tag & RECEIVER == role).then(|| unsafe { &*ptr::with_exposed_provenance(tag & !RECEIVER) })
    }

    #[inline]
    fn replace(&self, contents: Option<T>) -> Option<T> {
        // SAFETY: `first` lends a parcel only to the holder of the guard, whose waiter does not touch it meanwhile.
        self.0.with_mut(|slot| unsafe { slot.replace(contents) })
    }
}

type Guard<'a, T> = WaitQueueGuard<'a, State<T>>;

struct State<T> {
    buffer: Buffer<T>,
    senders: usize,
    has_receiver: bool,
}

pub struct Channel<T> {
    queue: WaitQueue<State<T>>,
    bound: Option<usize>,
}

impl<T> UnwindSafe for Channel<T> {}
impl<T> RefUnwindSafe for Channel<T> {}

impl<T> Channel<T> {
    /// A channel with one sender and its receiver.
    #[track_caller]
    pub fn new(bound: Option<usize>) -> Self {
        let state = State { buffer: Buffer::with_capacity(bound.unwrap_or(0)), senders: 1, has_receiver: true };
        Self { queue: WaitQueue::new(state), bound }
    }

    /// Sends `message`. If the channel is full, it waits only if `patient`.
    #[inline]
    #[track_caller]
    pub fn send(&self, message: T, patient: bool) -> Result<(), TrySendError<T>> {
        self.send_with(message, patient, None)
    }

    /// As `send`, with a block to grow by, which is freed after the guard if it is not needed.
    #[inline(always)]
    #[track_caller]
    fn send_with(&self, message: T, patient: bool, mut block: Option<Block<T>>) -> Result<(), TrySendError<T>> {
        let mut queue = self.queue.lock();
        if !queue.has_receiver {
            return Err(TrySendError::Disconnected(message));
        }
        if let Some(parcel) = Parcel::first(&queue, RECEIVER) {
            mem::forget(parcel.replace(Some(message)));
            queue.wake_one();
        } else if self.bound == Some(queue.buffer.len_of_ring()) {
            if !patient {
                return Err(TrySendError::Full(message));
            }
            // It is still there only if the receiver has gone.
            let (unsent, _) = Parcel::wait(queue, Some(message), 0, Instant::NEVER);
            return unsent.map_or(Ok(()), |message| Err(TrySendError::Disconnected(message)));
        } else if let Some(new) = block.take() {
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
        self.send_with(message, false, Some(Block::after(previous)))
    }

    /// Takes a message. If there is none, it waits until `deadline`, or not at all if that is `None`.
    #[inline]
    #[track_caller]
    pub fn receive(&self, deadline: Option<Instant>) -> Result<T, RecvTimeoutError> {
        let mut queue = self.queue.lock();
        let offered = Parcel::first(&queue, 0).and_then(|parcel| parcel.replace(None));
        if offered.is_some() {
            queue.wake_one();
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
            (None, None) => {
                let deadline = deadline.filter(|deadline| !deadline.has_passed()).ok_or(RecvTimeoutError::Timeout)?;
                let (message, woken) = Parcel::wait(queue, None, RECEIVER, deadline);
                message.ok_or(if woken { RecvTimeoutError::Disconnected } else { RecvTimeoutError::Timeout })
            }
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
