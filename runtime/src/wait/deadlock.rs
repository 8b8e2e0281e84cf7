//! Finding the deadlock that a wait would cause, by following owner, awaited lock, next owner.
//!
//! Invariant: a cycle is reported only if it is there, and to one of its threads only.
//!
//! The walk goes hand over hand. While it holds a thread's `standing` guard, that thread cannot leave its wait, so it
//! cannot release anything, so every thread behind it on the walk is stuck too. If the walk comes back to the walker,
//! all are stuck for good.
//!
//! Rejected: reading the links one by one with no guard held. An owner can release one lock and then wait for another
//! between two reads, which shows a cycle that never was.

use super::Turnstile;
use crate::facade::atomic::{Ordering::SeqCst, fence};
use crate::guarded::{Guarded, Locked};
use crate::interrupt::Masked;
use crate::sched::priority::{Standing, Want};
use crate::sched::{find, record::Record};
use std::fmt::Write;

/// Held by the one walker, who alone takes two `standing` guards at once. Only nested locks lead here.
#[cfg(not(loom))]
static WALKING: Guarded<()> = Guarded::new(());
#[cfg(loom)]
loom::lazy_static!(static ref WALKING: Guarded<()> = Guarded::new(()););

/// Takes back the want that `me` has just declared for `lock`, if it closes a cycle, and says so.
pub fn withdraw_if_closed(masked: &Masked, me: &Record, lock: &Turnstile) -> bool {
    // ORDERING: SeqCst, between our want and our loads of the owners: the last thread to join a cycle sees all of it.
    fence(SeqCst);
    let owner_waits = |owner: &Record| owner.standing.with(masked, |standing| standing.want.is_some());
    lock.owner().and_then(find).is_some_and(owner_waits)
        && WALKING.with(masked, |()| {
            let closed = walk(masked, me, lock).is_some();
            if closed {
                // Before the next walker starts, or two threads of one cycle would both give way.
                me.standing.with(masked, |standing| standing.want = None);
            }
            closed
        })
}

/// `Some` if the chain from `lock` comes back to `me`.
fn walk(masked: &Masked, me: &Record, mut lock: &Turnstile) -> Option<()> {
    let (mut _pinned, mut last, mut milestone): (Option<Locked<'_, Standing>>, _, _) = (None, None, None);
    for step in 1u64.. {
        let owner = lock.owner()?;
        if owner == me.owner() {
            break;
        }
        // The last thread has just got its lock; or the chain runs into a cycle of others, which one of them will find.
        if [last, milestone].contains(&Some(owner)) {
            return None;
        }
        let record = find(owner)?;
        let standing = record.standing.lock(masked);
        // It may have let go, and even ended, before we had its guard.
        let want =
            standing.want.filter(|want| !want.timed && record.owner() == owner && lock.owner() == Some(owner))?;
        // SAFETY: a lock outlives each want of it, and this want stays until we release the guard, a step from now.
        lock = unsafe { &*want.lock.cast() };
        (_pinned, last) = (Some(standing), Some(owner));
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
pub unsafe fn report(me: &'static Record, first: Want) -> String {
    let mut text = String::from("deadlock: this wait would close a cycle of locks\n");
    let mut link = Some((me, first));
    while let Some((thread, Want { lock, kind, made_at, place, .. })) = link {
        // SAFETY: each thread is alive and keeps the lock that it wants alive, as the caller promised.
        let Some(holder) = unsafe { &*lock.cast::<Turnstile>() }.owner().and_then(find) else { break };
        // SAFETY: as above.
        let (who, whose, kind) = unsafe { (thread.label(), holder.label(), kind.word()) };
        let _ =
            writeln!(text, "  {who} waits at {place} for the {kind} at {lock:p}, made at {made_at}, held by {whose}");
        link = holder.wanted(&Masked::new()).map(|(want, _)| (holder, want));
    }
    text + "take these locks in the same order in every thread, or use try_lock"
}
