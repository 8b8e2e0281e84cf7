//! Where tasks come from: a free list in front of the `table`, and a cache of that list for each worker.

use super::control_block::{Task, TaskList, Unlisted};
use super::id::Owner;
use super::life_cycle::State;
use super::lock_order::Rank;
use super::mask::Masked;
use super::priority::{Inheritance, NORMAL, priorities_in_use};
use super::spin_lock::SpinLock;
use super::table::{self, Table};
use crate::sys::{self, sanitizer};
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::{io, ops::Range, ptr};

/// How many tasks, and ids, a worker takes at once: the shared list is locked once in this many spawns.
const BATCH: usize = 64;
/// The most tasks that a busy worker keeps. An idle one keeps a batch.
const CACHED: usize = 2048;
/// The shared list may hold this many tasks without waking a keeper.
const WARM: usize = 1024;

// SAFETY: this is the one `Table`.
pub(super) static FREE: SpinLock<FreeTasks> = unsafe { FreeTasks::none() };
/// The shared list has grown past `WARM` since it was last emptied. ORDERING: Relaxed, as it guards no data.
static SURPLUS: AtomicBool = AtomicBool::new(false);
static NEXT_ID: AtomicU64 = AtomicU64::new(1);

pub(super) struct FreeTasks {
    warm: TaskList,
    warm_count: usize,
    /// Those that can never be made cold.
    pinned: TaskList,
    pub table: Table,
}

impl FreeTasks {
    /// # Safety
    /// As for `Table::new`.
    const unsafe fn none() -> SpinLock<Self> {
        // SAFETY: as the caller promised.
        let table = unsafe { Table::new() };
        SpinLock::new(Rank::Scheduler, Self { warm: TaskList::new(), warm_count: 0, pinned: TaskList::new(), table })
    }

    fn pop_warm(&mut self) -> Option<Unlisted> {
        self.warm.pop_front().inspect(|_| self.warm_count -= 1)
    }

    fn take(&mut self) -> io::Result<Unlisted> {
        self.pop_warm().or_else(|| self.pinned.pop_front()).map_or_else(|| self.table.take(), Ok)
    }

    /// Takes some warm tasks that may be made cold, if there is a surplus.
    pub fn take_surplus(&mut self) -> Option<TaskList> {
        let mut batch = has_surplus().then(TaskList::new)?;
        for _ in 0..BATCH {
            let Some(thread) = self.pop_warm() else { break };
            if thread.get().has_lent_a_wait() { &mut self.pinned } else { &mut batch }.push_back(thread);
        }
        SURPLUS.store(self.warm_count != 0, Relaxed);
        Some(batch)
    }
}

/// Whether so many tasks are free that a keeper should `trim` them.
pub fn has_surplus() -> bool {
    SURPLUS.load(Relaxed)
}

/// Forgets the free tasks, whose guard may have been held at the `fork` by a thread that is gone.
///
/// # Safety
/// The caller is the only thread of a new child, and does not hold the guard.
pub unsafe fn reset_after_fork() {
    // SAFETY: all of a `SpinLock` is in cells, and nobody else is left to use it.
    unsafe { (&raw const FREE).cast_mut().write(FreeTasks::none()) };
    table::note_fork();
}

/// Free tasks and ids. A worker keeps one; other threads make one for the moment.
pub struct TaskCache {
    free: TaskList,
    count: usize,
    ids: Range<u64>,
    batch: usize,
    most: usize,
}

impl TaskCache {
    pub fn for_worker() -> Self {
        Self { free: TaskList::new(), count: 0, ids: 0..0, batch: BATCH, most: CACHED }
    }

    /// A cache that keeps nothing between calls.
    pub fn for_one() -> Self {
        Self { batch: 1, most: 0, ..Self::for_worker() }
    }

    /// A task for a new thread, with `references` references. The caller then calls `set_name`.
    #[inline]
    pub fn take(&mut self, masked: &Masked, references: u32) -> io::Result<Unlisted> {
        let thread = match self.free.pop_front() {
            Some(thread) => {
                self.count -= 1;
                thread
            }
            None => self.take_slow(masked)?,
        };
        if self.ids.is_empty() {
            // ORDERING: Relaxed, as ids need only differ.
            let first = NEXT_ID.fetch_add(self.batch as u64, Relaxed);
            self.ids = first..first + self.batch as u64;
        }
        // ORDERING: Relaxed, as the spawner publishes the task along with the thread. The id's Release is for a dump
        // that reads it with no reference: having seen the new id, it must also see that the owner word has changed.
        let task = thread.get();
        task.id.store(self.ids.next().unwrap_or(0), Release);
        task.state.advance(State::New);
        task.stack.store(ptr::null_mut(), Relaxed);
        task.cpu.set(None);
        task.spawned_at.store(ptr::null_mut(), Relaxed);
        if priorities_in_use() {
            // The task's last thread may have ended with a lock held, and so with a level inherited.
            task.inheritance.with(masked, |inheritance| {
                *inheritance = Inheritance::new();
                task.level.store(NORMAL, Relaxed);
            });
        }
        task.activity.reset();
        task.exit.reset();
        task.token.reset();
        if sanitizer::hides_scheduler() {
            // Or ThreadSanitizer would put the new thread after the last one that waited here.
            task.queued.reset();
        }
        task.references.store(references, Release);
        Ok(thread)
    }

    #[cold]
    fn take_slow(&mut self, masked: &Masked) -> io::Result<Unlisted> {
        FREE.with(masked, |free| {
            let first = free.take()?;
            for thread in (1..self.batch).map_while(|_| free.take().ok()) {
                self.free.push_back(thread);
                self.count += 1;
            }
            Ok(first)
        })
    }

    /// Takes back a task whose last reference has gone. It frees nothing, so it is safe anywhere.
    ///
    /// Here and below, true means that the caller is to ring a keeper.
    #[inline]
    pub fn put(&mut self, masked: &Masked, thread: Unlisted) -> bool {
        thread.get().state.advance(State::Free);
        // A task that has run out of generations is dropped, so that no `Owner` ever names two threads.
        let Some(owner) = thread.get().owner().0.checked_add(Owner::GENERATION) else { return false };
        // ORDERING: Release shows `census::has_ended` all that the last thread did.
        thread.get().owner.store(owner, Release);
        self.free.push_front(thread);
        self.count += 1;
        self.count > self.most && self.give_back(masked, BATCH)
    }

    /// Returns all but a batch to the shared list.
    pub fn shrink(&mut self, masked: &Masked) -> bool {
        self.count > 2 * BATCH && self.give_back(masked, self.count - BATCH)
    }

    /// Returns up to `most` tasks to the shared list.
    pub fn give_back(&mut self, masked: &Masked, most: usize) -> bool {
        FREE.with(masked, |free| {
            for thread in (0..most).map_while(|_| self.free.pop_front()) {
                free.warm.push_front(thread);
                free.warm_count += 1;
                self.count -= 1;
            }
            free.warm_count > WARM && !has_surplus() && !SURPLUS.swap(true, Relaxed)
        })
    }
}

impl Task {
    /// Adds a reference. The caller has one.
    #[inline]
    pub fn retain(&self) {
        // ORDERING: Relaxed, as the caller's own reference keeps the task.
        if self.references.fetch_add(1, Relaxed) > u32::MAX / 2 {
            sys::fatal("too many handles to one thread");
        }
    }

    /// Drops a reference, and returns the task if that was the last.
    ///
    /// # Safety
    /// The caller has a reference, and stops using it.
    #[inline]
    pub unsafe fn unretain(&'static self) -> Option<Unlisted> {
        let _hidden = sanitizer::Hidden::new();
        // ORDERING: AcqRel puts every holder's use of the task before its reuse.
        // SAFETY: a live thread holds a reference, so with none left the task is in no list.
        (self.references.fetch_sub(1, AcqRel) == 1).then(|| unsafe { Unlisted::new(self) })
    }

    /// Names a new thread, and frees the name of the task's last one. Calls the allocator.
    ///
    /// # Safety
    /// Nobody has borrowed the old name.
    #[inline]
    pub unsafe fn set_name(&self, name: Option<String>) {
        // ORDERING: Relaxed, as the old name came to the caller with the task.
        let old = self.name.load(Relaxed);
        if name.is_some() || !old.is_null() {
            // ORDERING: Release pairs with the Acquire in `name`.
            self.name.store(name.map_or(ptr::null_mut(), |name| Box::into_raw(Box::new(name))), Release);
            if !old.is_null() {
                let _hidden = sanitizer::Hidden::new();
                // SAFETY: it came from a box, and the caller vouches that it is unused.
                drop(unsafe { Box::from_raw(old) });
            }
        }
    }
}
