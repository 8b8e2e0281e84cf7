//! What routing remembers of each descriptor number.
//!
//! Before a call parks it must know that the file is in blocking mode, when its timeout ends, and that it is in the
//! epoll set. Asking takes three system calls, which is a fifth of a round trip on loopback. So an answer is *leased*:
//! calls that begin before the lease ends rely on it. One that has waited for the lease's length wakes up and asks.
//!
//! The routed functions that change a file end the leases at once. A change that passes them by, through a raw system
//! call or in another process, therefore only delays a call, and never changes its result.
//!
//! Rejected: trusting an answer for good. A socket that was made non-blocking behind our back would hang its reader.

use super::generation::Generations;
use crate::sys::descriptor::{self, FileKind};
use crate::sys::{Backoff, Direction, Instant, fork};
use crate::wait::descriptor::{Table, confirm, forget};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::{os::fd::RawFd, process, time::Duration};

/// A lease lasts this fraction of the time for which its answer has held, so a file that keeps changing gets little.
const AGE_PER_LEASE: u32 = 2;
/// The longest lease, and so the longest that a change behind our back can delay a call.
const LONGEST_LEASE: Duration = Duration::from_millis(100);
/// How long `close` waits for a try that is under way. One that takes longer is blocked in the kernel, where it holds
/// its file, or is the code that the closer has interrupted.
const LONGEST_TRY: Duration = Duration::from_millis(100);

// ORDERING: Relaxed but for `used`. The rest is a hint that guards no data, and a program orders its own calls.

static NUMBERS: Table<Number> = Table::new();
/// Counts the changes to any file's mode or timeouts. It is one count for all, because clones share those.
static CHANGES: AtomicU64 = AtomicU64::new(0);
/// The process whose descriptors these are. The child of a `vfork` shares our memory, but not our descriptors.
static PROCESS: AtomicU32 = AtomicU32::new(0);

/// What a lease says, besides that the file is in the epoll set.
#[derive(Clone, Copy)]
pub enum Claim {
    /// A call in this direction blocks, with no timeout that is shorter than the lease.
    Blocks(Direction),
    /// Nothing more, which is enough for `poll`.
    Watched,
}

#[derive(Default)]
struct Lease {
    end: AtomicU64,
    /// In nanoseconds.
    length: AtomicU64,
    /// The count of changes before the question was asked.
    changes: AtomicU64,
}

const UNKNOWN: u8 = 0;
const SOCKET: u8 = 1;
const NOT_ROUTED: u8 = 2;

#[derive(Default)]
#[repr(align(64))]
pub struct Number {
    pub generations: Generations,
    kind: AtomicU8,
    /// Whether a routed call has used the present file, so that closing it has anything to tell.
    /// ORDERING: Release and Acquire carry `PROCESS`, without which a `close` would wake nobody.
    used: AtomicBool,
    /// Since when the answers have been the same, or zero.
    steady_since: AtomicU64,
    leases: [Lease; 3],
}

impl Number {
    #[inline]
    pub fn of(fd: RawFd) -> Option<&'static Self> {
        NUMBERS.get(fd)
    }

    /// Call it before reading the generation.
    #[inline]
    pub fn note_use(&self) {
        if !self.used.load(Relaxed) {
            if PROCESS.load(Relaxed) == 0 {
                PROCESS.store(process::id(), Relaxed);
            }
            self.used.store(true, Release);
        }
    }

    /// Whether `fd` is a socket, a pipe or neither.
    ///
    /// A pipe is not remembered. A wrong "socket" shows at the first try, and a wrong "neither" only takes a spare, but
    /// a regular file that was taken for a pipe would give short reads.
    #[inline]
    pub fn kind(&self, fd: RawFd) -> Option<FileKind> {
        match self.kind.load(Relaxed) {
            SOCKET => Some(FileKind::Socket),
            NOT_ROUTED => None,
            _ => self.kind_slow(fd),
        }
    }

    #[cold]
    fn kind_slow(&self, fd: RawFd) -> Option<FileKind> {
        let (kind, _) = descriptor::identify(fd).ok()?;
        match kind {
            FileKind::Socket => self.kind.store(SOCKET, Relaxed),
            FileKind::Pipe => {}
            FileKind::Storage | FileKind::Other => self.kind.store(NOT_ROUTED, Relaxed),
        }
        Some(kind).filter(|kind| matches!(kind, FileKind::Socket | FileKind::Pipe))
    }

    pub fn forget_kind(&self) {
        self.kind.store(UNKNOWN, Relaxed);
    }

    fn lease(&self, claim: Claim) -> &Lease {
        &self.leases[if let Claim::Blocks(direction) = claim { direction as usize } else { 2 }]
    }

    /// Until when a wait that begins `now` may rely on `claim`. `None` if its lease has ended.
    #[inline]
    pub fn leased_until(&self, claim: Claim, now: Instant) -> Option<Instant> {
        let lease = self.lease(claim);
        let unchanged = matches!(claim, Claim::Watched) || lease.changes.load(Relaxed) == CHANGES.load(Relaxed);
        (unchanged && lease.end.load(Relaxed) > now.0).then(|| Instant(now.0 + lease.length.load(Relaxed)))
    }

    /// Asks the kernel how long a call in `direction` would wait, and leases the answer. `None` if it would not.
    pub fn ask_timeout(&self, fd: RawFd, direction: Direction) -> Option<Duration> {
        let changes = CHANGES.load(Relaxed);
        if !descriptor::file_flags(fd).is_ok_and(|flags| flags & libc::O_NONBLOCK == 0) {
            self.end_leases();
            return None;
        }
        let timeout = descriptor::socket_timeout(fd, direction).unwrap_or(Duration::MAX);
        self.lease(Claim::Blocks(direction)).changes.store(changes, Relaxed);
        self.renew(fd, direction, Claim::Blocks(direction), timeout);
        Some(timeout)
    }

    /// Makes sure that `fd` is in the epoll set, and leases `claim` for at most `longest`.
    pub fn renew(&self, fd: RawFd, direction: Direction, claim: Claim, longest: Duration) {
        let now = Instant::now();
        if !confirm(fd, direction) || self.steady_since.load(Relaxed) == 0 {
            self.end_leases();
            self.steady_since.store(now.0, Relaxed);
        }
        let age = now.since(Instant(self.steady_since.load(Relaxed)));
        let length = (age / AGE_PER_LEASE).min(LONGEST_LEASE).min(longest);
        self.lease(claim).length.store(length.as_nanos() as u64, Relaxed);
        self.lease(claim).end.store(now.plus(length).0, Relaxed);
    }

    fn end_leases(&self) {
        self.steady_since.store(0, Relaxed);
        self.leases.iter().for_each(|lease| lease.end.store(0, Relaxed));
    }
}

/// Call it after a change to the mode or a timeout of any file.
pub fn note_change() {
    CHANGES.fetch_add(1, Relaxed);
}

/// Whether a routed call may be waiting on `fd`.
pub fn is_used(fd: RawFd) -> bool {
    NUMBERS.find(fd).is_some_and(|number| number.used.load(Relaxed))
}

/// Call it before `fd` is closed. The routed calls that wait on it then fail with `EBADF`. Signal-safe.
#[inline]
pub fn note_close(fd: RawFd) {
    let Some(number) = NUMBERS.find(fd) else { return };
    number.forget_kind();
    if number.used.load(Acquire) && fork::has_workers() && PROCESS.load(Relaxed) == process::id() {
        number.used.store(false, Relaxed);
        let (mut backoff, mut limit) = (Backoff::default(), None);
        number.generations.end(|| {
            backoff.pause();
            !limit.get_or_insert_with(|| Instant::after(LONGEST_TRY)).has_passed()
        });
        number.end_leases();
        forget(fd);
    }
}

/// Every number of which something may be remembered.
pub fn known() -> impl Iterator<Item = RawFd> {
    NUMBERS.numbers()
}
