//! The table of tasks. It only grows, so a task has one address and one index for the life of the process.
//!
//! A free task may be made *cold*, and then its memory may go back to the kernel and read as zeroes. To a stranger, who
//! holds no reference, zeroes are a free task that no `Owner` names. What a cold task must not forget is kept apart.
//!
//! The table is mapped directly, so an OS thread can get a task while inside the program's allocator.

use super::control_block::{Task, Unlisted};
use super::id::Owner;
use crate::sys;
use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};
use std::{io, mem::MaybeUninit, ops::Range, ptr};

/// Tasks in each section, and the most sections that an `Owner` can index.
pub const SECTION_TASKS: usize = 4096;
const MOST_SECTIONS: usize = (1 << (32 - Owner::FLAG_BITS)) / SECTION_TASKS;

pub static SECTIONS: [AtomicPtr<Section>; MOST_SECTIONS] = [const { AtomicPtr::new(ptr::null_mut()) }; _];
/// How many tasks exist. Only the holder of the `Table` writes it.
pub static MADE: AtomicUsize = AtomicUsize::new(0);
/// In the child of a `fork`, how many of them the parent made. ORDERING: Relaxed, as it is set before a child has threads.
static INHERITED: AtomicUsize = AtomicUsize::new(0);

/// One mapping of the table. It starts as zeroes, and its cells belong to the holder of the `Table`.
#[repr(C)]
pub struct Section {
    tasks: [MaybeUninit<std::cell::UnsafeCell<Task>>; SECTION_TASKS],
    /// The owner word and the name of each cold task.
    remains: [Cell<(Owner, *mut String)>; SECTION_TASKS],
    /// A bit for each cold task that is not out on loan.
    cold: [Cell<u64>; SECTION_TASKS / 64],
    /// A task has been made cold since the last loan.
    has_cooled: Cell<bool>,
}

/// The section that holds `index`, if that task exists.
#[inline]
fn section(index: usize) -> Option<&'static Section> {
    // ORDERING: Acquire pairs with the Release in `make`, and carries the section and the task.
    // SAFETY: the sections of the tasks below `MADE` are mapped, and stay so.
    (index < MADE.load(Acquire)).then(|| unsafe { &*SECTIONS[index / SECTION_TASKS].load(Relaxed) })
}

/// The task at `index`, whether in use or not.
#[inline]
pub fn get(index: usize) -> Option<&'static Task> {
    // SAFETY: the tasks below `MADE` have been made.
    section(index).map(|section| unsafe { &*section.tasks[index % SECTION_TASKS].as_ptr().cast() })
}

/// The task of the thread that `owner` names, unless it had been reused a moment ago.
#[inline]
pub fn find(owner: Owner) -> Option<&'static Task> {
    get(owner.index()).filter(|task| task.owner() == owner)
}

/// The tasks that this process has made. Those of a parent may be locked by threads that are gone.
pub fn own_tasks() -> impl Iterator<Item = &'static Task> {
    (INHERITED.load(Relaxed)..).map_while(get)
}

/// Leaves the tasks that exist to the parent. Call it in the child of a `fork`.
pub(super) fn note_fork() {
    INHERITED.store(MADE.load(Relaxed), Relaxed);
}

/// The right to change the table. There is one, under the lock of the free tasks.
pub struct Table {
    /// No task below this index is cold.
    cold_from: usize,
}

impl Table {
    /// # Safety
    /// No other is in use.
    pub const unsafe fn new() -> Self {
        Self { cold_from: usize::MAX }
    }

    /// A task that is in no list: the first cold one, which keeps the live ones close together, or else a new one.
    pub fn take(&mut self) -> io::Result<Unlisted> {
        while let Some((section, task)) = section(self.cold_from).zip(get(self.cold_from)) {
            let place = self.cold_from % SECTION_TASKS;
            let (word, bit) = (&section.cold[place / 64], 1 << (place % 64));
            self.cold_from += if word.get() == 0 { 64 - place % 64 } else { 1 };
            if word.replace(word.get() & !bit) & bit != 0 {
                let (owner, name) = section.remains[place].get();
                // SAFETY: the task was cold, and clearing its bit has made it ours.
                return Ok(unsafe { Unlisted::new(task.revive(owner, name)) });
            }
        }
        self.make()
    }

    fn make(&mut self) -> io::Result<Unlisted> {
        let index = MADE.load(Relaxed);
        let section = SECTIONS.get(index / SECTION_TASKS).ok_or(io::ErrorKind::OutOfMemory)?;
        if index.is_multiple_of(SECTION_TASKS) {
            section.store(sys::map(size_of::<Section>())? as *mut Section, Relaxed);
        }
        // SAFETY: the place is in a section that is never unmapped, and nobody can reach it until `MADE` says so.
        unsafe {
            let task = section.load(Relaxed).cast::<Task>().add(index % SECTION_TASKS);
            task.write(Task::new(index));
            let task = (*task).settle();
            MADE.store(index + 1, Release);
            Ok(Unlisted::new(task))
        }
    }

    /// Makes a task cold.
    ///
    /// # Safety
    /// It is free, it has lent no wait, and `disown` has returned `owner`.
    pub unsafe fn cool(&mut self, thread: Unlisted, owner: Owner) {
        let (task, index) = (thread.get(), owner.index());
        let (Some(section), place) = (section(index), index % SECTION_TASKS) else { return };
        // ORDERING: Relaxed, as the name came to the caller with the task.
        section.remains[place].set((owner, task.name.load(Relaxed)));
        section.cold[place / 64].update(|word| word | 1 << (place % 64));
        section.has_cooled.set(true);
        self.cold_from = self.cold_from.min(index);
    }

    /// Lends the cold tasks of the section that starts at `first`, if any has been made cold since the last loan.
    pub fn lend_cold(&mut self, first: usize) -> Option<ColdTasks> {
        let section = section(first).filter(|section| section.has_cooled.take())?;
        Some(ColdTasks { first, bits: section.cold.each_ref().map(Cell::take) })
    }

    /// Ends a loan.
    pub fn restore(&mut self, ColdTasks { first, bits }: ColdTasks) {
        let words = section(first).into_iter().flat_map(|section| &section.cold);
        words.zip(bits).for_each(|(word, bits)| word.update(|word| word | bits));
        self.cold_from = self.cold_from.min(first);
    }
}

/// Cold tasks of one section, which nobody revives while this lasts.
pub struct ColdTasks {
    first: usize,
    bits: [u64; SECTION_TASKS / 64],
}

impl ColdTasks {
    /// The indices of each run of neighbours.
    pub fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        let (is_cold, mut end) = (|place: &usize| self.bits[place / 64] & 1 << (place % 64) != 0, 0);
        std::iter::from_fn(move || {
            let start = (end..SECTION_TASKS).find(is_cold)?;
            end = (start..SECTION_TASKS).find(|place| !is_cold(place)).unwrap_or(SECTION_TASKS);
            Some(self.first + start..self.first + end)
        })
    }
}
