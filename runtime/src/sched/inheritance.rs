//! Changing a thread's priority: the level that it was given, or the levels that it inherits from its locks' waiters.
//!
//! Invariant: a task's `level` is the best of its base level and those that it inherits, and changes only under its `inheritance` guard.
//!
//! Whoever changes a level moves the thread in its run queue, or *nudges* it out of its wait. A nudged thread takes
//! its new place in the wait queue by itself, and if that is a lock's, passes the new level to the lock's owner. So a
//! priority travels down a chain of any length, one thread at a time.
//!
//! Rejected: walking the chain, as illumos does. The walker needs every queue's guard in turn, in no fixed order.

use super::{deliver, requeue};
use super::{find, own_tasks};
use crate::policy::Cause;
use crate::task::{Inheritance, Masked, NORMAL, Owner, Task, Wait, priorities_in_use, start_using_priorities};
use std::sync::atomic::Ordering::SeqCst;

/// The level that one lock's owner inherits from that lock's best waiter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InheritedPriority(Owner);

impl InheritedPriority {
    const LEVEL: u64 = (1 << Owner::FLAG_BITS) - 1;
    pub const NONE: Self = Self(Owner(0));

    pub fn new(to: Owner, level: u8) -> Self {
        Self(Owner(to.0 | u64::from(level)))
    }

    /// Withdraws this level from its heir, and gives out `new`.
    pub(crate) fn replace(&mut self, masked: &Masked, new: Self) {
        if *self != new {
            // In this order, so that an owner who only inherits another level never drops below both.
            new.count(masked, 1);
            std::mem::replace(self, new).count(masked, -1);
        }
    }

    fn count(self, masked: &Masked, change: i32) {
        let (owner, level) = (Owner(self.0.0 & !Self::LEVEL), (self.0.0 & Self::LEVEL) as usize);
        if let Some(task) = find(owner) {
            task.change_inheritance(masked, owner, |inheritance| {
                inheritance.inherited[level] = inheritance.inherited[level].saturating_add_signed(change);
            });
        }
    }
}

impl Task {
    /// The level that the thread was given.
    pub(crate) fn base_level(&self, masked: &Masked) -> u8 {
        self.inheritance.with(masked, |inheritance| inheritance.base)
    }

    /// Whether this is the task of `owner`, and that thread has declared a wait for a lock.
    #[inline]
    pub(crate) fn waits_for_a_lock(&self, masked: &Masked, owner: Owner) -> bool {
        self.inheritance_of(masked, owner).is_some_and(|inheritance| inheritance.waits_for.is_some())
    }

    /// The caller holds one of the task's references.
    pub(crate) fn set_base_level(&'static self, masked: &Masked, level: u8) {
        if level != NORMAL && !priorities_in_use() {
            come_into_use(masked);
        }
        self.change_inheritance(masked, self.owner(), |inheritance| inheritance.base = level);
    }

    /// It does nothing if `owner` has ended, and has left the task to another thread.
    fn change_inheritance(&'static self, masked: &Masked, owner: Owner, change: impl FnOnce(&mut Inheritance)) {
        let Some(mut inheritance) = self.inheritance_of(masked, owner) else { return };
        change(&mut inheritance);
        let after = inheritance.level();
        // ORDERING: SeqCst, before our looks at the thread's wait and queue. A level guards no data.
        let before = self.level.swap(after, SeqCst);
        drop(inheritance);
        if before != after {
            requeue(masked, self, after > before);
            self.nudge(masked);
        }
    }

    /// Has the thread look again at its place in the wait queue that it is in, or else in its next.
    fn nudge(&'static self, masked: &Masked) {
        if let Some(wakeup) = Wait::nudge(&self.queued) {
            deliver(masked, wakeup, Cause::Notified);
        }
    }
}

/// Has the threads that already wait for locks pass their levels on to the owners.
#[cold]
fn come_into_use(masked: &Masked) {
    start_using_priorities();
    for task in own_tasks() {
        if task.waits_for_a_lock(masked, task.owner()) {
            task.nudge(masked);
        }
    }
}
