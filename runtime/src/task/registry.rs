//! Where tasks come from: a table that only grows, with a free list, and a cache of that list for each worker.
//!
//! The table is mapped directly, so an OS thread can get a task while inside the program's allocator.

use super::control_block::{Task, TaskList, Unlisted};
use super::id::Owner;
use super::life_cycle::State;
use super::lock_order::Rank;
use super::mask::Masked;
use super::priority::{Inheritance, NORMAL, priorities_in_use};
use super::spin_lock::SpinLock;
use crate::sys::{self, sanitizer};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};
use std::{io, ops::Range, ptr};

/// Tasks in each mapping, and the most mappings that an `Owner` can index.
pub const PAGE_TASKS: usize = 4096;
const PAGES: usize = (1 << (32 - Owner::FLAG_BITS)) / PAGE_TASKS;
/// How many tasks, and ids, a worker takes at once: the shared list is locked once in this many spawns.
const BATCH: usize = 64;
/// The most tasks that a worker keeps.
const CACHED: usize = 2048;

pub static TABLE: [AtomicPtr<Task>; PAGES] = [const { AtomicPtr::new(ptr::null_mut()) }; PAGES];
/// How many tasks exist. Written under the guard of `FREE`.
pub static MADE: AtomicUsize = AtomicUsize::new(0);
static FREE: SpinLock<TaskList> = SpinLock::new(Rank::Scheduler, TaskList::new());
static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// The task at `index`, whether in use or not.
#[inline]
pub fn get(index: usize) -> Option<&'static Task> {
    // ORDERING: Acquire pairs with the Release in `make`, and carries the page and the task.
    // SAFETY: tasks below `MADE` are initialised and never freed.
    (index < MADE.load(Acquire)).then(|| unsafe { &*TABLE[index / PAGE_TASKS].load(Relaxed).add(index % PAGE_TASKS) })
}

/// The task of the thread that `owner` names, unless it had been reused a moment ago.
#[inline]
pub fn find(owner: Owner) -> Option<&'static Task> {
    get(owner.index()).filter(|task| task.owner() == owner)
}

/// Forgets the free tasks, whose guard may have been held at the `fork` by a thread that is gone.
///
/// # Safety
/// The caller is the only thread of a new child, and does not hold the guard.
pub unsafe fn reset_after_fork() {
    // SAFETY: all of a `SpinLock` is in cells, and nobody else is left to use it.
    unsafe { (&raw const FREE).cast_mut().write(SpinLock::new(Rank::Scheduler, TaskList::new())) };
}

/// Adds a task to the table. The caller holds the guard of `FREE`.
fn make() -> io::Result<Unlisted> {
    let index = MADE.load(Relaxed);
    let page = TABLE.get(index / PAGE_TASKS).ok_or(io::ErrorKind::OutOfMemory)?;
    if index.is_multiple_of(PAGE_TASKS) {
        page.store(sys::map(PAGE_TASKS * size_of::<Task>())? as *mut Task, Relaxed);
    }
    // SAFETY: the place is in a page that is never unmapped, and nobody can reach it until `MADE` says so.
    unsafe {
        let task = page.load(Relaxed).add(index % PAGE_TASKS);
        task.write(Task::new(index));
        let task = (*task).settle();
        MADE.store(index + 1, Release);
        Ok(Unlisted::new(task))
    }
}

/// Free tasks and ids. A worker keeps one; other threads make one for the moment.
pub struct TaskCache {
    free: TaskList,
    count: usize,
    ids: Range<u64>,
    batch: usize,
}

impl TaskCache {
    pub fn for_worker() -> Self {
        Self { free: TaskList::new(), count: 0, ids: 0..0, batch: BATCH }
    }

    /// Lends `f` a cache in which to take or put one task.
    pub fn for_one<R>(masked: &Masked, f: impl FnOnce(&mut Self) -> R) -> R {
        let mut cache = Self { batch: 1, ..Self::for_worker() };
        let result = f(&mut cache);
        if cache.count != 0 {
            cache.give_back(masked, 1);
        }
        result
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
            let mut next = || free.pop_front().map_or_else(make, Ok);
            let first = next()?;
            for thread in (1..self.batch).map_while(|_| next().ok()) {
                self.free.push_back(thread);
                self.count += 1;
            }
            Ok(first)
        })
    }

    /// Takes back a task whose last reference has gone. It frees nothing, so it is safe anywhere.
    #[inline]
    pub fn put(&mut self, masked: &Masked, thread: Unlisted) {
        thread.get().state.advance(State::Free);
        // A task that has run out of generations is dropped, so that no `Owner` ever names two threads.
        let Some(owner) = thread.get().owner().0.checked_add(Owner::GENERATION) else { return };
        // ORDERING: Release shows `census::has_ended` all that the last thread did.
        thread.get().owner.store(owner, Release);
        self.free.push_front(thread);
        self.count += 1;
        if self.count > CACHED {
            self.give_back(masked, BATCH);
        }
    }

    /// Returns up to `most` tasks to the shared list.
    pub fn give_back(&mut self, masked: &Masked, most: usize) {
        FREE.with(masked, |free| {
            for thread in (0..most).map_while(|_| self.free.pop_front()) {
                free.push_front(thread);
                self.count -= 1;
            }
        });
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
