//! What a thread asks of the poller: let me sleep until this descriptor is worth another try.

use super::slot::{Edges, Entry, Slot};
use super::table::Table;
use crate::policy::Cause;
use crate::sched;
use crate::sched::scheduler::Scheduler;
use crate::sys::{Direction, Instant, epoll};
use crate::task::{Context, Masked, Reason, TaskList, Wait, local};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// How often a thread tries a descriptor that the kernel will not watch, for want of descriptors, memory or watches.
const UNWATCHED_PERIOD: Duration = Duration::from_millis(5);

/// A descriptor that threads of any kind, in any runtime, may wait for. Drop it before the descriptor is closed.
#[derive(Debug)]
pub struct Source {
    fd: RawFd,
    /// Tells this source from the earlier ones that had its descriptor's number. Never zero.
    id: u64,
}

impl Source {
    /// The descriptor joins no epoll set until a green thread has to wait for it.
    pub fn new(fd: BorrowedFd<'_>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        // Now, because a server's first wait may come when it has no descriptors left.
        sched::current_scheduler().inspect(|scheduler| _ = scheduler.open_poller());
        // ORDERING: Relaxed, as ids need only differ.
        Self { fd: fd.as_raw_fd(), id: NEXT_ID.fetch_add(1, Relaxed) }
    }

    /// What to pass to `wait`. Read it before the system call that may say "would block".
    #[inline]
    pub fn edges(&self, direction: Direction) -> Edges {
        let slot = sched::current_scheduler().and_then(|scheduler| Table::of(scheduler).find(self.fd));
        slot.map_or(Edges::default(), |slot| slot.edges(direction))
    }

    /// Sleeps until the descriptor may have become ready since `seen` was read, or until `deadline`. It may return
    /// early. An OS thread or a masked one blocks in the kernel.
    pub fn wait(&self, direction: Direction, seen: Edges, deadline: Instant) {
        let _waiting = sched::waiting_unplaced(Reason::Socket, self.fd as usize);
        let Some(scheduler) = sched::current_scheduler().filter(|_| Context::of_caller() == Context::Green) else {
            let events = if direction == Direction::Read { libc::POLLIN } else { libc::POLLOUT };
            return epoll::poll_until(&mut [libc::pollfd { fd: self.fd, events, revents: 0 }], deadline);
        };
        let slot = Table::of(scheduler).find(self.fd).or_else(|| Table::of(scheduler).make(self.fd));
        let mut masked = Masked::new();
        match slot.filter(|slot| scheduler.open_poller() && self.join(&masked, scheduler, slot, direction)) {
            Some(slot) => slot.wait(&mut masked, direction, seen, deadline),
            None => _ = sched::block(&mut masked, &Wait::new(), deadline.min(Instant::after(UNWATCHED_PERIOD))),
        }
    }

    /// Puts the descriptor in the runtime's set, which reports an edge if it is ready already. False if refused.
    fn join(&self, masked: &Masked, scheduler: &Scheduler, slot: &Slot, direction: Direction) -> bool {
        // Room to write is asked for only when needed: a Unix socket reports it each time that its peer reads.
        let writes = direction == Direction::Write;
        slot.with_entry(masked, |entry| {
            (entry.source == self.id && (entry.writes || !writes))
                || scheduler
                    .idlers
                    .epoll
                    .add(self.fd, writes)
                    .map(|writes| *entry = Entry { source: self.id, writes })
                    .is_ok()
        })
    }
}

impl Drop for Source {
    /// Takes the descriptor out of the caller's own set. Another runtime's may be closing, and after a `fork` the set
    /// is the parent's. The kernel clears those when the file closes; until then they can only wake needlessly.
    fn drop(&mut self) {
        let Some(scheduler) = sched::current_scheduler() else { return };
        let Some(slot) = Table::of(scheduler).find(self.fd) else { return };
        let (masked, mut woken) = (Masked::new(), TaskList::new());
        slot.with_entry(&masked, |entry| {
            if entry.source == self.id {
                scheduler.idlers.epoll.remove(self.fd);
                *entry = Entry::default();
            }
        });
        // Another source may have borrowed the same descriptor. Its waiters must put it back.
        slot.fire(&masked, &[Direction::Read, Direction::Write], &mut woken);
        while let Some(thread) = woken.pop_front() {
            sched::ready(&masked, thread, Cause::Notified);
        }
    }
}

/// Whether the caller is a green thread. Any other may as well make a blocking system call.
#[inline]
pub fn is_green() -> bool {
    local().is_green()
}

/// Sleeps, for a caller that waits on `fd` for something that epoll cannot report. A masked one blocks in the kernel.
pub fn pause_until(fd: BorrowedFd<'_>, deadline: Instant) {
    let _waiting = sched::waiting_unplaced(Reason::Socket, fd.as_raw_fd() as usize);
    sched::block(&mut Masked::new(), &Wait::new(), deadline);
}
