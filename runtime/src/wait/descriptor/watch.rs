//! The process's slots, and which epoll set reports to each.
//!
//! A descriptor joins the set of each runtime in which a thread waits for it, so it belongs to none and can outlive
//! any. A slot remembers only the set that it joined last. Joining one twice is harmless.
//!
//! Invariant: whoever forgets that a descriptor is in a set then counts an edge in both directions. So a thread that
//! relied on the old entry wakes, or does not park, and joins the set again.

use super::slot::{Edges, Slot};
use super::table::Table;
use crate::policy::Cause;
use crate::sched::{self, scheduler::Scheduler};
use crate::sys::{Direction, fork};
use crate::task::{Masked, Rank, SpinLock, TaskList};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// How often a thread tries a descriptor that the kernel will not watch, for want of descriptors, memory or watches.
pub const UNWATCHED_PERIOD: Duration = Duration::from_millis(5);

const NO_SET: u64 = 0;
/// Added to twice a set's id if it reports room to write. That is asked for only when needed, because a Unix socket
/// reports it each time that its peer reads.
const WRITES: u64 = 1;

#[repr(align(64))]
struct Entry {
    slot: Slot,
    /// The set that the descriptor last joined. ORDERING: Relaxed. The count of edges carries a change to `NO_SET`.
    set: AtomicU64,
    /// Held while a set is told of the descriptor, so that `set` and the kernel change together.
    joining: SpinLock<()>,
}

impl Default for Entry {
    fn default() -> Self {
        Self { slot: Slot::default(), set: AtomicU64::new(NO_SET), joining: SpinLock::new(Rank::Scheduler, ()) }
    }
}

static ENTRIES: Table<Entry> = Table::new();

/// Read it before the system call that may say "would block".
#[inline]
pub fn edges(fd: RawFd, direction: Direction) -> Edges {
    ENTRIES.find(fd).map_or(Edges::default(), |entry| entry.slot.edges(direction))
}

/// The poller calls this with each event.
fn on_event(masked: &Masked, fd: RawFd, directions: &[Direction], woken: &mut TaskList) {
    if let Some(entry) = ENTRIES.find(fd) {
        entry.slot.fire(masked, directions, woken);
    }
}

/// The caller's scheduler, with its set open. `None` on an OS thread, or if the kernel refuses.
#[inline]
fn open_set() -> Option<&'static Scheduler> {
    sched::current_scheduler().filter(|scheduler| fork::has_workers() && scheduler.open_poller(on_event))
}

/// Has the caller's runtime report edges on `fd`, and one at once if it is ready. `None` if the kernel refuses.
#[inline]
pub fn watch(fd: RawFd, direction: Direction) -> Option<&'static Slot> {
    let (scheduler, entry) = (open_set()?, ENTRIES.get(fd)?);
    let set = entry.set.load(Relaxed);
    let is_watched = set / 2 == scheduler.epoll().id() && (direction == Direction::Read || set & WRITES != 0);
    (is_watched || join(scheduler, entry, fd, direction).is_some()).then_some(&entry.slot)
}

/// As `watch`, but it asks the kernel whatever the slot remembers. True if the same file was in the set already.
pub fn confirm(fd: RawFd, direction: Direction) -> bool {
    open_set().zip(ENTRIES.get(fd)).and_then(|(scheduler, entry)| join(scheduler, entry, fd, direction)) == Some(true)
}

/// Says whether the file was in the set already. `None` if the kernel refuses.
#[cold]
fn join(scheduler: &Scheduler, entry: &Entry, fd: RawFd, direction: Direction) -> Option<bool> {
    entry.joining.with(&Masked::new(), |()| {
        let (epoll, set) = (scheduler.epoll(), entry.set.load(Relaxed));
        let writes = direction == Direction::Write || set & WRITES != 0;
        let was_there = epoll.watch(fd, writes, set / 2 == epoll.id()).ok()?;
        entry.set.store(2 * epoll.id() + u64::from(writes), Relaxed);
        Some(was_there)
    })
}

/// Takes `fd` out of the caller's own set, until a thread waits for it again.
///
/// Other runtimes' sets are left alone, as they may be closing. The kernel clears them when the file closes, and until
/// then they can only wake needlessly.
pub fn unwatch(fd: RawFd) {
    clear(fd, |set| {
        if let Some(scheduler) = sched::current_scheduler().filter(|scheduler| set / 2 == scheduler.epoll().id()) {
            scheduler.epoll().remove(fd);
        }
    });
}

/// Notes that the number `fd` is about to name another file, or has come to, and wakes its waiters. Signal-safe.
pub fn forget(fd: RawFd) {
    clear(fd, |_| ());
}

fn clear(fd: RawFd, leave: impl FnOnce(u64)) {
    // In the child of a `fork` the sets are the parent's, and a guard may be held by a thread that is gone.
    let Some(entry) = ENTRIES.find(fd).filter(|_| fork::has_workers()) else { return };
    let (masked, mut woken) = (Masked::new(), TaskList::new());
    if masked.is_nested() {
        // We may be a signal handler on top of one of the guards. Any waiters stay parked, as the kernel's would.
        return entry.set.store(NO_SET, Relaxed);
    }
    entry.joining.with(&masked, |()| match entry.set.swap(NO_SET, Relaxed) {
        NO_SET => {}
        set => leave(set),
    });
    entry.slot.fire(&masked, &[Direction::Read, Direction::Write], &mut woken);
    woken.for_each(|thread| sched::ready(&masked, thread, Cause::Notified));
}

/// Tells the poller of one owner's use of a descriptor. Drop it before the descriptor is closed.
///
/// With the `routing` feature `close` would tell it, but not without.
#[derive(Debug)]
pub struct Source(RawFd);

impl Source {
    /// The descriptor joins no set until a green thread has to wait for it.
    pub fn new(fd: BorrowedFd<'_>) -> Self {
        // The set is opened now, because a server's first wait may come when it has no descriptors left.
        open_set();
        // The number's last owner may have closed it without a word.
        forget(fd.as_raw_fd());
        Self(fd.as_raw_fd())
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        unwatch(self.0);
    }
}
