//! A runtime's slots, one for each descriptor number.

use super::slot::{Entry, Slot};
use crate::sched::scheduler::{Descriptors, Scheduler};
use crate::sys::Direction;
use crate::task::{Masked, SchedulerId, TaskList};
use std::iter;
use std::os::fd::RawFd;
use std::sync::OnceLock;

/// The slots in the first segment. Each later one has twice as many, so that the table grows without moving.
const FIRST: usize = 64;
const SEGMENTS: usize = (RawFd::BITS - FIRST.ilog2()) as usize;
pub struct Table {
    /// Never freed: the scheduler's next runtime uses them again.
    segments: [OnceLock<Box<[Slot]>>; SEGMENTS],
}

impl Table {
    /// The table of `scheduler`'s runtime.
    #[inline]
    pub fn of(scheduler: &Scheduler) -> &'static Self {
        static TABLES: [OnceLock<Box<Table>>; SchedulerId::LIMIT] = [const { OnceLock::new() }; _];
        let new = || Box::new(Self { segments: [const { OnceLock::new() }; _] });
        let table = &**TABLES[usize::from(scheduler.id.0)].get_or_init(new);
        scheduler.descriptors.get_or_init(|| table);
        table
    }

    /// The segment that holds `fd`, and its place there.
    #[inline]
    fn locate(fd: RawFd) -> (usize, usize) {
        let number = fd as u32 as usize + FIRST;
        ((number / FIRST).ilog2() as usize, number - (1 << number.ilog2()))
    }

    /// The slot of `fd`, if it has been made.
    #[inline]
    pub fn find(&self, fd: RawFd) -> Option<&Slot> {
        let (segment, index) = Self::locate(fd);
        Some(&self.segments.get(segment)?.get()?[index])
    }

    /// Makes the slot of `fd`, unless memory has run out. It allocates, so the caller is not masked.
    #[cold]
    pub fn make(&self, fd: RawFd) -> Option<&Slot> {
        let (segment, mut slots) = (Self::locate(fd).0, Vec::new());
        slots.try_reserve_exact(FIRST << segment).ok()?;
        slots.extend(iter::repeat_with(Slot::new).take(FIRST << segment));
        // If another thread was first, its segment will do.
        let _ = self.segments.get(segment)?.set(slots.into_boxed_slice());
        self.find(fd)
    }
}

impl Descriptors for Table {
    fn fire(&self, masked: &Masked, fd: RawFd, directions: &[Direction], woken: &mut TaskList) {
        self.find(fd).inspect(|slot| slot.fire(masked, directions, woken));
    }

    fn forget_all(&self, masked: &Masked) {
        for slot in self.segments.iter().filter_map(OnceLock::get).flatten() {
            slot.with_entry(masked, |entry| *entry = Entry::default());
        }
    }
}
