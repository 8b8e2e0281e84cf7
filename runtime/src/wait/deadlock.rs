//! Finding the deadlock that a wait would cause. A thread waits for a lock, whose owner waits for another, and so on:
//! that is a *chain*. Before it sleeps, a thread walks along its chain to see whether that comes back to it.
//!
//! Invariant: a cycle is reported only if it is there, and to one of its threads only.
//!
//! The walk goes hand over hand. While it holds a thread's `inheritance` lock, that thread cannot leave its wait, so it
//! cannot release anything, so every thread behind it on the walk is stuck too. If the walk comes back to the walker,
//! all are stuck for good.
//!
//! A walk leaves *shortcuts*: each thread that it passes is pointed two steps ahead, as in union-find's path splitting.
//! So walks take about log n steps on average, however long the chain. A shortcut holds for as long as the thread that
//! it leads to is still in the same wait, because until then nobody behind that thread can move. It passes only over
//! threads that have finished their own walk, so the thread that closes a cycle is never skipped.
//!
//! Rejected: reading the links one by one with no lock held. An owner can release one lock and then wait for another
//! between two reads, which shows a cycle that never was.

use crate::sched::find;
use crate::sys::atomic::{Ordering::SeqCst, fence};
use crate::task::{Inheritance, LockWait, LockWord, Masked, Owner, Rank, SpinLock, SpinLockGuard, Task};
use std::fmt::Write;

crate::model_static! {
    /// Held by the one walker, who alone takes two live threads' `inheritance` locks at once.
    /// Only nested locks lead here. The value
    /// is the last number that was given to a wait.
    static WALKING: SpinLock<u64> = SpinLock::new(Rank::DeadlockWalk, 0);
}

/// Frees the walker's lock, which may have been held at the `fork` by a thread that is gone.
///
/// # Safety
/// The caller is the only thread of a new child.
pub unsafe fn reset_after_fork() {
    // SAFETY: nobody is left who could hold it.
    unsafe { WALKING.raw().release() };
}

/// Withdraws the wait that `me` has just declared for `lock`, if it closes a cycle, and says so.
pub fn withdraw_if_closed(masked: &Masked, me: &'static Task, lock: &LockWord) -> bool {
    // ORDERING: SeqCst keeps our declaration before our loads of the owners. So the last thread to join a cycle sees
    // all of it.
    fence(SeqCst);
    let owner_waits = |owner| find(owner).is_some_and(|task| task.waits_for_a_lock(masked, owner));
    let mut walking = lock.owner().is_some_and(owner_waits).then(|| WALKING.lock(masked));
    let closed = walking.as_deref_mut().and_then(|last_number| walk(masked, me, last_number)).is_some();
    // This comes before the next walker starts, or two threads of one cycle would both give way.
    me.inheritance.with(masked, |inheritance| match &mut inheritance.waits_for {
        Some(wait) if !closed => wait.notes.checked = true,
        wait => *wait = None,
    });
    closed
}

/// `Some` if the chain from `me` comes back to `me`.
fn walk(masked: &Masked, me: &'static Task, last_number: &mut u64) -> Option<()> {
    let (mut here, mut behind, mut milestone) = (Stuck::if_waiting(masked, me, me.owner())?, None::<&Task>, me);
    for step in 1u64.. {
        let mut next = here.take_shortcut(masked).or_else(|| here.go_to_owner(masked))?;
        if next.is(me) {
            break;
        }
        // The chain runs into a cycle of other threads, which one of them will find. This is Brent's test.
        if next.is(milestone) {
            return None;
        }
        if step.is_power_of_two() {
            milestone = next.task;
        }
        let (passed, may_be_skipped) = (here.task, here.wait.notes.checked);
        drop(here);
        if let Some(behind) = behind.filter(|&behind| may_be_skipped && !next.is(behind)) {
            let shortcut = Some((next.task.owner(), next.number(last_number)));
            behind
                .inheritance
                .with(masked, |behind| behind.waits_for.iter_mut().for_each(|wait| wait.notes.shortcut = shortcut));
        }
        (here, behind) = (next, Some(passed));
    }
    Some(())
}

/// A thread in a wait that has no deadline. It cannot leave that wait while this holds its `inheritance` lock.
struct Stuck<'a> {
    task: &'static Task,
    wait: LockWait,
    inheritance: SpinLockGuard<'a, Inheritance>,
}

impl<'a> Stuck<'a> {
    fn if_waiting(masked: &'a Masked, task: &'static Task, owner: Owner) -> Option<Self> {
        let inheritance = task.inheritance_of(masked, owner)?;
        Some(Self { task, wait: inheritance.waits_for.filter(|wait| !wait.timed)?, inheritance })
    }

    fn is(&self, task: &Task) -> bool {
        std::ptr::eq(self.task, task)
    }

    /// The thread that `owner` names, if that is another one and it waits too.
    fn go_to(&self, masked: &'a Masked, owner: Owner) -> Option<Self> {
        // A thread that has just got its lock owns what it still says that it waits for.
        Self::if_waiting(masked, find(owner).filter(|task| !self.is(task))?, owner)
    }

    fn go_to_owner(&self, masked: &'a Masked) -> Option<Self> {
        // SAFETY: a lock outlives each wait for it, and this wait stays for as long as `self` does.
        let lock = unsafe { &*self.wait.lock };
        let owner = lock.owner()?;
        // The owner may have let go before we had its lock.
        self.go_to(masked, owner).filter(|_| lock.owner() == Some(owner))
    }

    fn take_shortcut(&self, masked: &'a Masked) -> Option<Self> {
        let (owner, number) = self.wait.notes.shortcut?;
        self.go_to(masked, owner).filter(|there| there.wait.notes.number == number)
    }

    /// The number of this wait, which it is given now if it has none.
    fn number(&mut self, last_number: &mut u64) -> u64 {
        if self.wait.notes.number == 0 {
            *last_number += 1;
            self.wait.notes.number = *last_number;
            self.inheritance.waits_for = Some(self.wait);
        }
        self.wait.notes.number
    }
}

/// Names each thread of a cycle, the lock that it waits for, and where.
///
/// # Safety
/// The wait `first` of `me` closed a cycle, and `me` still holds all its locks, so the other threads are still stuck.
#[cold]
pub unsafe fn report(me: &'static Task, first: LockWait) -> String {
    let mut text = String::from("deadlock: this wait would close a cycle of locks\n");
    let mut link = Some((me, first));
    while let Some((thread, LockWait { lock, kind, made_at, place, .. })) = link {
        // SAFETY: each thread is alive and keeps the lock that it waits for alive, as the caller promised.
        let Some(holder) = unsafe { &*lock }.owner().and_then(find) else { break };
        // SAFETY: as above.
        let (who, whose, kind) = unsafe { (thread.label(), holder.label(), kind.word()) };
        let _ =
            writeln!(text, "  {who} waits at {place} for the {kind} at {lock:p}, made at {made_at}, held by {whose}");
        link = holder.wanted(&Masked::new()).map(|(wait, _)| (holder, wait));
    }
    text + "take these locks in the same order in every thread, or use try_lock"
}

impl Task {
    /// The lock that the thread is waiting for, and its sole holder.
    pub fn wanted(&self, masked: &Masked) -> Option<(LockWait, Option<Owner>)> {
        // SAFETY: a lock outlives each wait for it, and the spin lock keeps this wait in place.
        let owner = |wait: LockWait| unsafe { &*wait.lock }.owner();
        self.inheritance.with(masked, |inheritance| inheritance.waits_for.map(|wait| (wait, owner(wait))))
    }
}
