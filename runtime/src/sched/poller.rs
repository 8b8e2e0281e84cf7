//! The poller: the epoll set that says when to wake the threads that wait for descriptors.
//!
//! Each runtime has its own set, made when one of its threads first uses a descriptor. A descriptor joins the set of
//! each runtime in which a thread waits for it, so it belongs to none and can outlive any.
//!
//! Invariant: while the set is open, an idle CPU is watching it or about to, or else some CPU is busy and so the
//! monitor is awake.
//!
//! | Who           | Collects events                                | And queues their threads       |
//! |---------------|------------------------------------------------|--------------------------------|
//! | an idle CPU   | as it searches; one sleeps on the set          | on its own CPU                 |
//! | a busy CPU    | when its queue is empty, and between threads   | on its own CPU                 |
//! | an errand     | when it has no urgent thread left              | on the CPU that it helps       |
//! | the monitor   | when nobody else has for a while               | where each last ran            |
//!
//! Rejected: a kernel thread that only polls. Every event would cost a second kernel wake-up.

use super::events;
use super::events::Waker;
use super::scheduler::Scheduler;
use crate::policy::Cause;
use crate::policy::tuning::MOST_POLL_BATCHES;
use crate::sys::{Direction, Epoll, Instant, epoll};
use crate::task::{Masked, TaskList};
use std::sync::atomic::Ordering::Relaxed;
use std::{os::fd::RawFd, sync::OnceLock, time::Duration};

/// Ends the waits for a descriptor in these directions, and adds their threads to the list. It runs in the scheduler
/// loop, so it may use no thread-local.
pub type OnEvent = fn(&Masked, RawFd, &[Direction], &mut TaskList);

/// `wait::descriptor` keeps the threads that wait, and gives us this when it opens a set.
static ON_EVENT: OnceLock<OnEvent> = OnceLock::new();

impl Scheduler {
    #[inline]
    pub fn epoll(&self) -> &Epoll {
        &self.idlers.epoll
    }

    /// Opens the epoll set if need be. False if the kernel refuses. The caller is one of this runtime's threads.
    #[inline]
    pub fn open_poller(&self, on_event: OnEvent) -> bool {
        self.idlers.epoll.is_open() || self.open_poller_slow(on_event)
    }

    #[cold]
    fn open_poller_slow(&self, on_event: OnEvent) -> bool {
        let masked = Masked::new();
        ON_EVENT.get_or_init(|| on_event);
        let opened = self.idlers.epoll.open().is_ok();
        if opened {
            // We may be on a spare, with every CPU asleep. One on its way to bed looks at the set after this guard, so
            // it finds the set open or we find it in bed.
            for cpu in &self.cpus {
                cpu.timers.earliest_for_certain(&masked);
                self.idlers.wake(cpu.index());
            }
        }
        opened
    }

    /// Gives the poller's descriptors back. The runtime's workers have ended, and its monitor has stopped.
    pub fn close_poller(&self) {
        self.idlers.epoll.close();
    }

    /// Wakes a batch of the threads whose descriptors are ready, for the caller to queue.
    #[inline]
    pub fn poll(&self, masked: &Masked) -> TaskList {
        if self.idlers.epoll.is_open() { self.collect(masked, 1) } else { TaskList::new() }
    }

    /// Whether nobody watches the epoll set, and nobody has looked at it lately. `period` says how lately, given the time
    /// since the last event.
    #[inline]
    pub fn poll_is_overdue(&self, now: Instant, period: impl FnOnce(Duration) -> Duration) -> bool {
        let quiet = || now.since(Instant(self.last_poll.fruitful_at.load(Relaxed)));
        self.idlers.epoll.is_open()
            && !self.idlers.is_polling()
            && Instant(self.last_poll.at.load(Relaxed)).plus(period(quiet())) <= now
    }

    /// As `poll`, for a caller that has found it overdue: events may have piled up, and it will not be back soon.
    pub fn catch_up(&self, masked: &Masked) -> TaskList {
        self.collect(masked, MOST_POLL_BATCHES)
    }

    #[inline(never)]
    fn collect(&self, masked: &Masked, batches: usize) -> TaskList {
        let now = Instant::now();
        self.last_poll.at.store(now.0, Relaxed);
        let mut woken = TaskList::new();
        for _ in 0..batches {
            let count = self.idlers.epoll.collect(|fd, directions| {
                ON_EVENT.get().inspect(|on_event| on_event(masked, fd, directions, &mut woken));
            });
            if count < epoll::BATCH {
                break;
            }
        }
        if !woken.is_empty() {
            self.last_poll.fruitful_at.store(now.0, Relaxed);
        }
        events::note_wakes(masked, &woken, Waker::Poller);
        // Threads of other runtimes may wait for the same descriptors.
        let mut ours = TaskList::new();
        for thread in woken {
            match thread.get().cpu.get().filter(|last| last.scheduler != self.id) {
                Some(last) => Self::get(last.scheduler).enqueue(masked, last.index.into(), thread, Cause::Outside),
                None => ours.push_back(thread),
            }
        }
        ours
    }
}
