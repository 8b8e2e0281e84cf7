//! Finding the deadlock that a wait would cause, by following owner, awaited lock, next owner.
//!
//! Invariant: a cycle is reported only if it is there, and to one of its threads only.
//!
//! The walk goes hand over hand. While it holds a thread's `inheritance` guard, that thread cannot leave its wait, so it
//! cannot release anything, so every thread behind it on the walk is stuck too. If the walk comes back to the walker,
//! all are stuck for good.
//!
//! Rejected: reading the links one by one with no guard held. An owner can release one lock and then wait for another
//! between two reads, which shows a cycle that never was.

use crate::sched::find;
use crate::sys::atomic::{Ordering::SeqCst, fence};
use crate::task::{Inheritance, LockWait, LockWord, Masked, Owner, Rank, SpinLock, SpinLockGuard, Task};
use std::fmt::Write;

crate::model_static! {
    /// Held by the one walker, who alone takes two `inheritance` locks at once. Only nested locks lead here.
    static WALKING: SpinLock<()> = SpinLock::new(Rank::DeadlockWalk, ());
}

/// Takes back the want that `me` has just declared for `lock`, if it closes a cycle, and says so.
pub fn withdraw_if_closed(masked: &Masked, me: &Task, lock: &LockWord) -> bool {
    // ORDERING: SeqCst, between our want and our loads of the owners: the last thread to join a cycle sees all of it.
    fence(SeqCst);
    let owner_waits = |owner: &Task| owner.inheritance.with(masked, |inheritance| inheritance.waits_for.is_some());
    lock.owner().and_then(find).is_some_and(owner_waits)
        && WALKING.with(masked, |()| {
            let closed = walk(masked, me, lock).is_some();
            if closed {
                // Before the next walker starts, or two threads of one cycle would both give way.
                me.inheritance.with(masked, |inheritance| inheritance.waits_for = None);
            }
            closed
        })
}

/// `Some` if the chain from `lock` comes back to `me`.
fn walk(masked: &Masked, me: &Task, mut lock: &LockWord) -> Option<()> {
    let (mut _pinned, mut last, mut milestone): (Option<SpinLockGuard<'_, Inheritance>>, _, _) = (None, None, None);
    for step in 1u64.. {
        let owner = lock.owner()?;
        if owner == me.owner() {
            break;
        }
        // The last thread has just got its lock; or the chain runs into a cycle of others, which one of them will find.
        if [last, milestone].contains(&Some(owner)) {
            return None;
        }
        let task = find(owner)?;
        let inheritance = task.inheritance.lock(masked);
        // It may have let go, and even ended, before we had its guard.
        let want =
            inheritance.waits_for.filter(|want| !want.timed && task.owner() == owner && lock.owner() == Some(owner))?;
        // SAFETY: a lock outlives each want of it, and this want stays until we release the guard, a step from now.
        lock = unsafe { &*want.lock };
        (_pinned, last) = (Some(inheritance), Some(owner));
        if step.is_power_of_two() {
            milestone = last;
        }
    }
    Some(())
}

/// Names each thread of a cycle, the lock that it wants, and where.
///
/// # Safety
/// `me`'s `first` want closed a cycle, and it still holds all its locks: so every other thread of it is still stuck.
#[cold]
pub unsafe fn report(me: &'static Task, first: LockWait) -> String {
    let mut text = String::from("deadlock: this wait would close a cycle of locks\n");
    let mut link = Some((me, first));
    while let Some((thread, LockWait { lock, kind, made_at, place, .. })) = link {
        // SAFETY: each thread is alive and keeps the lock that it wants alive, as the caller promised.
        let Some(holder) = unsafe { &*lock }.owner().and_then(find) else { break };
        // SAFETY: as above.
        let (who, whose, kind) = unsafe { (thread.label(), holder.label(), kind.word()) };
        let _ =
            writeln!(text, "  {who} waits at {place} for the {kind} at {lock:p}, made at {made_at}, held by {whose}");
        link = holder.wanted(&Masked::new()).map(|(want, _)| (holder, want));
    }
    text + "take these locks in the same order in every thread, or use try_lock"
}

impl Task {
    /// The lock that the thread is waiting for, and its sole holder.
    pub fn wanted(&self, masked: &Masked) -> Option<(LockWait, Option<Owner>)> {
        // SAFETY: a lock outlives each want of it, and the guard keeps this want in place.
        let owner = |want: LockWait| unsafe { &*want.lock }.owner();
        self.inheritance.with(masked, |inheritance| inheritance.waits_for.map(|want| (want, owner(want))))
    }
}
