//! Why a thread has become runnable. That is all that callers tell the policy, which decides where the thread goes.

/// Why a thread has become runnable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It is new.
    Spawned,
    /// The running thread has woken it, and has left it something to work on.
    Woken,
    /// The running thread has woken it and is about to stop, so this one carries the work on.
    HandedOver,
    /// The running thread has woken it as one of many, or only to try again.
    Notified,
    /// Its deadline has passed.
    Timer,
    /// Its descriptor is ready.
    Socket,
    /// An OS thread or a thread of another runtime has woken it, or its wait ended while it was switching away.
    Outside,
    /// It has yielded.
    Yielded,
    /// It has lost its CPU at a tick.
    Preempted,
    /// It has lost its CPU between ticks, to a thread of higher priority.
    Outranked,
    /// It was runnable already, and has been stolen or given another priority.
    Moved,
}
