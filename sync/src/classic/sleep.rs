//! xv6's `sleep` and `wakeup`.
//!
//! Fixes: the lost wakeup. A sleeper takes the table's guard (xv6's `ptable.lock`) *before* it lets go of the caller's
//! lock. So from its test of the condition until it is queued it holds one or the other, and a waker needs both.
//!
//! Still wrong: `wakeup` wakes every sleeper, though often only one can go on. Unrelated code may pick the same
//! channel. A `Condvar` is a channel with a queue of its own, and can wake just one.

use super::table::Table;
use crate::SpinLockGuard;

/// Releases the lock, sleeps until a [`wakeup`] on `channel`, and takes the lock again.
///
/// A channel is only an address: by custom, that of the thing awaited. A struct shares its address with one of its
/// fields, and the condition may be false again by the time the sleeper has the lock, so always sleep in a loop.
///
/// ```
/// use setpark::sync::SpinLock;
/// use setpark::sync::classic::{sleep, wakeup};
///
/// let done = SpinLock::new(false);
/// setpark::thread::scope(|scope| {
///     scope.spawn(|| {
///         *done.lock() = true;
///         wakeup(&done);
///     });
///     let mut guard = done.lock();
///     while !*guard {
///         guard = sleep(&done, guard);
///     }
/// });
/// ```
///
/// # Panics
/// If the caller holds another `SpinLock` or the interrupt mask: xv6's "sched locks". The lock is then left free.
#[track_caller]
pub fn sleep<'a, C: ?Sized, T: ?Sized>(channel: &C, guard: SpinLockGuard<'a, T>) -> SpinLockGuard<'a, T> {
    let lock = guard.lock;
    let sleepers = Table::Channels.lock(channel);
    drop(guard);
    sleepers.join();
    lock.lock()
}

/// Wakes every thread that is in [`sleep`] on `channel`. If there is none it does nothing, and is not remembered.
///
/// Change the condition under the sleepers' lock first. This never parks, so it may be called with that lock still
/// held, and from an alarm's handler.
pub fn wakeup<C: ?Sized>(channel: &C) {
    Table::Channels.lock(channel).wake(usize::MAX);
}
