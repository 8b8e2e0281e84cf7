//! Giving the memory of free tasks back to the kernel. A keeper does it in its round, if there are many.
//!
//! Invariant: nobody else holds a task's `inheritance` lock while it turns to zeroes. A stranger may take that lock at
//! any time, and if it were freed under that stranger, its release would later free it under the task's next thread.

use super::mask::Masked;
use super::registry::FREE;
use super::table::{self, SECTION_TASKS};
use super::{Rank, Task};
use crate::sys::{self, arch::page_size};
use std::{ops::Range, ptr};

/// Makes the free tasks cold, and discards the pages that hold no others. Calls `between` now and then. It may block.
pub fn trim(masked: &Masked, mut between: impl FnMut()) {
    while let Some(batch) = FREE.with(masked, |free| free.take_surplus()) {
        for thread in batch {
            let owner = thread.get().disown(masked);
            // SAFETY: it is free, has lent no wait, and has been disowned.
            FREE.with(masked, |free| unsafe { free.table.cool(thread, owner) });
        }
        between();
    }
    for first in (0..).step_by(SECTION_TASKS).take_while(|&first| table::get(first).is_some()) {
        let Some(cold) = FREE.with(masked, |free| free.table.lend_cold(first)) else { continue };
        // SAFETY: the tasks are cold, and lent to us.
        cold.runs().for_each(|run| unsafe { discard(masked, run) });
        FREE.with(masked, |free| free.table.restore(cold));
        between();
    }
}

/// Discards the whole pages in a run of tasks.
///
/// # Safety
/// They lie in one section, are cold, and stay so.
unsafe fn discard(masked: &Masked, run: Range<usize>) {
    let Some(start) = table::get(run.start).map(|first| ptr::from_ref(first).addr()) else { return };
    let pages = start.next_multiple_of(page_size())..(start + run.len() * size_of::<Task>()) & !(page_size() - 1);
    if pages.is_empty() {
        return;
    }
    // Whoever holds the lock of a free task waits for no other, so taking many cannot deadlock.
    let locks = run.filter_map(table::get).map(|task| task.inheritance.raw());
    locks.clone().for_each(|lock| lock.acquire(masked, Rank::Inheritance));
    // SAFETY: a cold task may be zeroes. The kernel refuses if the program has locked its memory.
    let discarded = unsafe { sys::advise(pages.start, pages.len(), libc::MADV_DONTNEED) }.is_ok();
    for lock in locks.filter(|&lock| !(discarded && pages.contains(&ptr::from_ref(lock).addr()))) {
        // SAFETY: we hold it. The others are zeroes now, which has released them.
        unsafe { lock.release() };
    }
}
