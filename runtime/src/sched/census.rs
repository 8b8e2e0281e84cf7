//! A look at every thread from outside, without stopping any.

use super::current::release;
use crate::task::{Outcome, Owner, Phase, State, Task, table};
use std::panic::Location;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::fence;

/// A thread that was alive a moment ago. This holds a reference, so the task stays that thread's.
pub struct Member(&'static Task);

/// The threads that are alive as it passes them: all green ones, and the OS threads that have a task.
pub fn members() -> impl Iterator<Item = Member> {
    (0..).map_while(table::get).filter_map(Member::of)
}

/// Whether the thread that `owner` names has ended. If so, the caller sees each unlock that it made.
pub fn has_ended(owner: Owner) -> bool {
    let ended = table::find(owner).and_then(Member::of).is_none_or(|member| member.0.owner() != owner);
    // ORDERING: pairs with whichever Release told us: of an OS thread's last state, the last reference or a new owner.
    fence(Acquire);
    ended
}

// ORDERING: Relaxed where nothing else is said, as all of it may have changed by the time that it is used.

impl Member {
    fn of(task: &'static Task) -> Option<Self> {
        // ORDERING: Acquire pairs with the Release in `TaskCache::take`, and shows us the task as reset.
        task.references.fetch_update(Acquire, Relaxed, |count| (count != 0).then(|| count + 1)).ok()?;
        let member = Self(task);
        let named = task.activity.sight().phase() != Phase::Unnamed;
        let alive =
            if member.cpu().is_some() { task.exit.outcome() != Some(Outcome::Woken) } else { member.is_running() };
        (named && alive).then_some(member)
    }

    pub fn task(&self) -> &Task {
        self.0
    }

    pub fn name(&self) -> Option<&str> {
        // SAFETY: we hold a reference, and the thread's own name was in place when we took it.
        unsafe { self.0.name() }
    }

    pub fn spawned_at(&self) -> Option<&'static Location<'static>> {
        // SAFETY: the pointer is null or to a static.
        unsafe { self.0.spawned_at.load(Relaxed).as_ref() }
    }

    /// The CPU that a green thread last ran on.
    pub fn cpu(&self) -> Option<usize> {
        self.0.cpu.get().map(|cpu| cpu.index.into())
    }

    pub fn is_running(&self) -> bool {
        self.0.state.is(State::Running)
    }

    pub fn is_queued(&self) -> bool {
        self.0.queued_on.get().is_some()
    }

    /// Whether it is a green thread that has yet to be given a stack.
    pub fn is_new(&self) -> bool {
        self.cpu().is_some() && self.0.stack.load(Relaxed).is_null()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // SAFETY: this is the reference that `of` took.
        unsafe { release(self.0) };
    }
}
