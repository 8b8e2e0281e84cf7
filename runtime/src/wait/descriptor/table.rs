//! A runtime's slots, one for each descriptor number, and the step from epoll's events to their threads.

use super::epoll::BATCH;
use super::slot::{Entry, Slot};
use crate::interrupt::Masked;
use crate::machine::clock::Moment;
use crate::sched::events::{self, Cause};
use crate::sched::{record::Threads, scheduler::Scheduler};
use std::os::fd::RawFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{iter, time::Duration};

/// The slots in the first segment. Each later one has twice as many, so that the table grows without moving.
const FIRST: usize = 64;
const SEGMENTS: usize = (RawFd::BITS - FIRST.ilog2()) as usize;
/// The most batches that one overdue look takes, which bounds how long it keeps a worker or the monitor.
const MOST_BATCHES: usize = 8;

/// On its own cache line, as every CPU writes it.
#[repr(align(128))]
struct LastLook(AtomicU64);

pub struct Poller {
    /// Never freed: the scheduler's next runtime uses them again.
    segments: [OnceLock<Box<[Slot]>>; SEGMENTS],
    /// When events were last collected. ORDERING: Relaxed, as it only paces the looks.
    last_look: LastLook,
}

impl Poller {
    pub fn new() -> Self {
        Self { segments: [const { OnceLock::new() }; SEGMENTS], last_look: LastLook(AtomicU64::new(0)) }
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

impl Scheduler {
    /// Opens the epoll set if need be. False if the kernel refuses. The caller is one of this runtime's threads.
    #[inline]
    pub fn open_poller(&self) -> bool {
        self.idlers.epoll.is_open() || self.open_poller_slow()
    }

    #[cold]
    fn open_poller_slow(&self) -> bool {
        let masked = Masked::new();
        let opened = self.idlers.epoll.open().is_ok();
        if opened {
            // We may be on a spare, with every CPU asleep. One on its way to bed looks at the set after this guard, so
            // it finds the set open or we find it in bed.
            for cpu in &self.cpus {
                cpu.timers.earliest_for_certain(&masked);
                self.idlers.wake(cpu.index);
            }
        }
        opened
    }

    /// Gives the poller's descriptors back. The runtime's workers have ended, and its monitor has stopped.
    pub fn close_poller(&self, masked: &Masked) {
        if self.idlers.epoll.close() {
            for slot in self.poller.segments.iter().filter_map(OnceLock::get).flatten() {
                slot.with_entry(masked, |entry| *entry = Entry::default());
            }
        }
    }

    /// Wakes a batch of the threads whose descriptors are ready, for the caller to queue.
    #[inline]
    pub fn poll(&self, masked: &Masked) -> Threads {
        if self.idlers.epoll.is_open() { self.collect(masked, 1) } else { Threads::new() }
    }

    /// Whether nobody watches the epoll set, and nobody has looked at it for `period`.
    #[inline]
    pub fn poll_is_overdue(&self, period: Duration) -> bool {
        self.idlers.epoll.is_open()
            && !self.idlers.is_watching()
            && Moment(self.poller.last_look.0.load(Relaxed)).plus(period).has_passed()
    }

    /// As `poll`, for a caller that has found it overdue: events may have piled up, and it will not be back soon.
    pub fn catch_up(&self, masked: &Masked) -> Threads {
        self.collect(masked, MOST_BATCHES)
    }

    #[inline(never)]
    fn collect(&self, masked: &Masked, batches: usize) -> Threads {
        self.poller.last_look.0.store(Moment::now().0, Relaxed);
        let mut woken = Threads::new();
        for _ in 0..batches {
            let count = self.idlers.epoll.collect(|fd, directions| {
                self.poller.find(fd).inspect(|slot| slot.fire(masked, directions, &mut woken));
            });
            if count < BATCH {
                break;
            }
        }
        events::note_wakes(masked, &woken, Cause::Poller);
        woken
    }
}
