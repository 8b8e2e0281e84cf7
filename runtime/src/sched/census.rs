//! A look at every thread from outside, without stopping any.

use super::record::{Owner, Record};
use super::run_queue::RunQueue;
use super::{registry, release, scheduler::Cpu};
use crate::activity::Phase;
use std::panic::Location;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

/// A thread that was alive a moment ago. This holds a reference, so the record stays that thread's.
pub struct Member(&'static Record);

/// The threads that are alive as it passes them: all green ones, and the OS threads that have a record.
pub fn members() -> impl Iterator<Item = Member> {
    (0..).map_while(registry::get).filter_map(Member::of)
}

/// Whether the thread that `owner` names has ended.
pub fn has_ended(owner: Owner) -> bool {
    registry::find(owner).and_then(Member::of).is_none_or(|member| member.0.owner() != owner)
}

// ORDERING: Relaxed where nothing else is said, as all of it may have changed by the time that it is used.

impl Member {
    fn of(record: &'static Record) -> Option<Self> {
        // ORDERING: Acquire pairs with the Release in `RecordCache::take`, and shows us the record as reset.
        record.references.fetch_update(Acquire, Relaxed, |count| (count != 0).then(|| count + 1)).ok()?;
        let member = Self(record);
        let named = record.activity.sight().phase() != Phase::Unnamed;
        let alive = if member.cpu().is_some() { record.exit.outcome().is_none() } else { member.is_running() };
        (named && alive).then_some(member)
    }

    pub fn record(&self) -> &Record {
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
        Cpu::of(self.0).map(|cpu| cpu.index)
    }

    pub fn is_running(&self) -> bool {
        self.0.running.load(Relaxed)
    }

    pub fn is_queued(&self) -> bool {
        RunQueue::holding(self.0).is_some()
    }

    /// Whether it is a green thread that has yet to be given a stack.
    pub fn is_new(&self) -> bool {
        self.cpu().is_some() && self.0.slot.load(Relaxed).is_null()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // SAFETY: this is the reference that `of` took.
        unsafe { release(self.0) };
    }
}
