//! What a thread asks for as it joins a wait queue, and what the queue then knows of it.

use super::tree::{Links, Node};
use crate::sys::{Cell, Instant};
use crate::task::{Owner, Task};

/// The number that a queue gives a thread as it comes. Earlier threads have lower ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival(pub(super) u64);

/// Why a thread left a queue without having been woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GaveUp {
    /// Its own deadline passed.
    TimedOut,
    /// Its cancel scope was cancelled.
    Cancelled,
}

/// How a thread wants to wait.
#[derive(Clone, Copy, Debug)]
pub struct Request<K = (), P = ()> {
    pub(super) key: K,
    pub(super) parcel: P,
    pub(super) arrival: Option<Arrival>,
    pub(super) deadline: Instant,
    pub(super) cancellable: bool,
}

impl<K> Request<K> {
    /// To wait behind the others that have `key`, for as long as it takes.
    #[inline]
    pub fn new(key: K) -> Self {
        Self::carrying(key, ())
    }
}

impl<K, P> Request<K, P> {
    /// As `new`, with a parcel that the holder of the queue's lock may read and change.
    #[inline]
    pub fn carrying(key: K, parcel: P) -> Self {
        Self { key, parcel, arrival: None, deadline: Instant::NEVER, cancellable: false }
    }

    /// Takes the place that goes with an earlier arrival.
    #[inline]
    pub fn since(self, arrival: Arrival) -> Self {
        Self { arrival: Some(arrival), ..self }
    }

    /// Gives up at `deadline`.
    #[inline]
    pub fn until(self, deadline: Instant) -> Self {
        Self { deadline, ..self }
    }

    /// Says whether to give up when the caller's cancel scope is cancelled.
    #[inline]
    pub fn cancellable(self, cancellable: bool) -> Self {
        Self { cancellable, ..self }
    }
}

/// A queued thread. This is on that thread's stack, and its cells are under the queue's lock.
pub struct Waiter<K = (), P = ()> {
    pub(super) links: Links<Self>,
    pub(super) thread: &'static Task,
    pub(super) key: K,
    pub(super) level: Cell<u8>,
    pub(super) arrival: Arrival,
    /// Set by the waker that takes it out of the queue.
    pub(super) woken: Cell<bool>,
    /// What it brought. It leaves with whatever is here then.
    pub parcel: Cell<P>,
}

impl<K: Copy + Ord, P> Node for Waiter<K, P> {
    type Rank = (K, u8, Arrival);

    #[inline(always)]
    fn links(&self) -> &Links<Self> {
        &self.links
    }

    #[inline(always)]
    fn rank(&self) -> Self::Rank {
        (self.key, self.level.get(), self.arrival)
    }
}

impl<K: Copy, P> Waiter<K, P> {
    /// What it waits for.
    #[inline]
    pub fn key(&self) -> K {
        self.key
    }

    /// The priority level that it is queued at.
    #[inline]
    pub fn level(&self) -> u8 {
        self.level.get()
    }

    /// When it came.
    #[inline]
    pub fn arrival(&self) -> Arrival {
        self.arrival
    }

    /// The word that names its thread.
    #[inline]
    pub fn owner(&self) -> Owner {
        self.thread.owner()
    }
}
