//! The loop under every call that may wait for one descriptor, routed or not: try it, wait for an edge, try again.
//!
//! Each function here takes an `attempt`, which makes the call without blocking, and a `deadline`, which says when the
//! kernel would give up. The deadline may cost system calls, so it is asked for only if the call has to wait. One that
//! has passed stands for non-blocking mode. A call that runs out of time fails with `WouldBlock`, as the kernel's does.

use super::in_kernel;
use super::slot::Edges;
use super::turn::{Subject, Turns};
use super::watch::{self, UNWATCHED_PERIOD};
use crate::sched;
use crate::sys::descriptor::{self, FileKind, would_block};
use crate::sys::{Direction, Instant, fork::Process};
use crate::task::{self, Context, Masked, Reason, Wait};
use crate::wait::cancel::{self, Cancelled};
use crate::wait::queue::GaveUp;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{io, os::fd::RawFd, time::Duration};

/// A `shutdown` fails a Unix socket's blocked writer, but gives epoll no event. So a parked one looks this often.
const UNIX_RECHECK: Duration = Duration::from_millis(250);
/// Pauses double from the first to the longest while a Unix peer has no room and the caller may not block.
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// With 100,000 turns held at once, a thread that takes one looks at about 25 others. Only touched pages are resident.
const BUCKETS: usize = 1 << 12;
static TURNS: [Turns; BUCKETS] = [const { Turns::new() }; BUCKETS];

/// Whether the caller may as well make a blocking system call, because it can neither park nor be cancelled.
#[inline]
pub fn may_block() -> bool {
    !task::local().is_green() && !cancel::is_active()
}

/// Calls `attempt` until it gives anything but `WouldBlock`.
#[inline]
pub fn retry<R>(
    fd: RawFd,
    direction: Direction,
    deadline: impl FnOnce() -> io::Result<Instant>,
    mut attempt: impl FnMut() -> io::Result<R>,
) -> io::Result<R> {
    let seen = watch::edges(fd, direction);
    match attempt() {
        Err(error) if is_would_block(&error) => match deadline()? {
            deadline if deadline.has_passed() => Err(error),
            deadline => Call::new(fd, direction, deadline).finish(seen, attempt),
        },
        result => result,
    }
}

/// Calls `accept` once it will not block. The listener is in blocking mode, and `deadline` is that of its timeout.
///
/// `accept` has no `MSG_DONTWAIT`, so `poll` is asked first, and the listener's turn keeps the other callers of this
/// function from taking the connection in between. If somebody else takes it, the call blocks until the next one comes,
/// and a spare worker takes over meanwhile.
///
/// Rejected: setting `O_NONBLOCK`. Every other holder of an inherited listener would start to get `WouldBlock`.
pub fn accept<R>(
    fd: RawFd,
    deadline: Instant,
    is_open: impl Fn() -> bool,
    mut accept: impl FnMut() -> io::Result<R>,
) -> io::Result<R> {
    let attempt = || match descriptor::check_ready(fd, Direction::Read) {
        // A socket that is closed or not listening will never be ready, and `accept` has the error for that.
        Err(error) if is_open() && descriptor::socket_option(fd, libc::SO_ACCEPTCONN) == Some(1) => Err(error),
        _ => unrouted(&mut accept),
    };
    Call::new(fd, Direction::Read, deadline).in_turn(attempt)
}

/// Waits for room at the Unix socket whose address is `peer`, to connect or to send a datagram there.
///
/// epoll has no event for that, so the caller gives up its CPU and calls `attempt(true)`, which blocks. Others that
/// want the same peer wait for their turn, and so take no kernel thread. A caller that must not block, because it
/// can be cancelled or its runtime has no spares, calls `attempt(false)` with pauses instead.
pub fn retry_at_peer<R>(
    fd: RawFd,
    peer: &[u8],
    deadline: impl FnOnce() -> io::Result<Instant>,
    mut attempt: impl FnMut(bool) -> io::Result<R>,
) -> io::Result<R> {
    let (mut result, mut pause) = (attempt(false), FIRST_PAUSE);
    if !result.as_ref().is_err_and(is_would_block) {
        return result;
    }
    let (call, _waiting) = (Call::new(fd, Direction::Write, deadline()?), waiting_for(fd));
    if !call.deadline.has_passed() && !cancel::is_active() && sched::has_spares() {
        let mut block = || sched::blocking(|| unrouted(|| attempt(true)));
        // The kernel would start a timeout afresh after the wait for the turn.
        let subject = Subject::Peer(hash(peer));
        result = match turns(subject).filter(|_| call.deadline == Instant::NEVER) {
            Some(turns) => {
                turns.take((subject, fd), Instant::NEVER, false, block).unwrap_or_else(|why| Err(error_of(why)))
            }
            None => block(),
        };
        // The kernel does not restart a call with a timeout after a wall-clock tick, so that goes on with pauses.
        if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
            return result;
        }
        result = attempt(false);
    }
    while result.as_ref().is_err_and(is_would_block) && !call.deadline.has_passed() {
        call.pause(pause)?;
        (result, pause) = (attempt(false), (pause * 2).min(LONGEST_PAUSE));
    }
    result
}

/// A call that has to wait.
#[derive(Clone, Copy)]
struct Call {
    fd: RawFd,
    direction: Direction,
    deadline: Instant,
    cancellable: bool,
}

impl Call {
    fn new(fd: RawFd, direction: Direction, deadline: Instant) -> Self {
        // `println!` panics if its write fails.
        let prints = direction == Direction::Write && (fd == libc::STDOUT_FILENO || fd == libc::STDERR_FILENO);
        Self { fd, direction, deadline, cancellable: !prints }
    }

    /// Waits and tries again. If that wake was in vain, others may be waiting for the same thing, so it takes turns.
    fn finish<R>(&self, seen: Edges, mut attempt: impl FnMut() -> io::Result<R>) -> io::Result<R> {
        self.wait(seen)?;
        match attempt() {
            // A timeout is reported only after a try, because the timer can be quicker than the poller.
            Err(error) if is_would_block(&error) && !self.deadline.has_passed() => self.in_turn(attempt),
            result => result,
        }
    }

    #[cold]
    fn in_turn<R>(&self, mut attempt: impl FnMut() -> io::Result<R>) -> io::Result<R> {
        let mut keep_trying = || loop {
            let seen = watch::edges(self.fd, self.direction);
            match attempt() {
                Err(error) if is_would_block(&error) && !self.deadline.has_passed() => self.wait(seen)?,
                result => return result,
            }
        };
        let subject = match descriptor::identify(self.fd) {
            Ok((FileKind::Socket | FileKind::Pipe, inode)) => Subject::File(inode, self.direction),
            _ => Subject::Descriptor(self.fd, self.direction),
        };
        let Some(turns) = turns(subject) else { return keep_trying() };
        if turns.is_held_elsewhere(subject, self.fd) {
            // Or the kernel would report each event once for every clone.
            watch::unwatch(self.fd);
        }
        let _waiting = waiting_for(self.fd);
        turns
            .take((subject, self.fd), self.deadline, self.cancellable, keep_trying)
            .unwrap_or_else(|why| Err(error_of(why)))
    }

    /// Sleeps until the descriptor may have become ready since `seen` was read, or until the deadline.
    #[inline]
    fn wait(&self, seen: Edges) -> io::Result<()> {
        let (Self { fd, direction, mut deadline, cancellable }, _waiting) = (*self, waiting_for(self.fd));
        if direction == Direction::Write && descriptor::socket_option(fd, libc::SO_DOMAIN) == Some(libc::AF_UNIX) {
            deadline = deadline.min(Instant::after(UNIX_RECHECK));
        }
        if Context::of_caller() != Context::Green {
            return Ok(in_kernel::wait(fd, direction, deadline, cancellable)?);
        }
        match watch::watch(fd, direction).map(|slot| slot.wait(direction, seen, deadline, cancellable)) {
            Some(Err(GaveUp::Cancelled)) => Err(error_of(GaveUp::Cancelled)),
            Some(_) => Ok(()),
            None => Ok(self.pause(UNWATCHED_PERIOD)?),
        }
    }

    fn pause(&self, time: Duration) -> Result<(), Cancelled> {
        let end = self.deadline.min(Instant::after(time));
        if self.cancellable {
            return cancel::sleep_until(end);
        }
        sched::block(&mut Masked::new(), &Wait::new(), end);
        Ok(())
    }
}

/// Where the turn at `subject` is kept. `None` for a caller that cannot wait in a queue.
fn turns(subject: Subject) -> Option<&'static Turns> {
    /// The first process to take a turn. In the child of its `fork`, turns may be held by threads that are gone.
    /// ORDERING: Relaxed, as it guards no data.
    static FIRST: AtomicU64 = AtomicU64::new(0);
    let Process(process) = Process::current();
    let _ = FIRST.fetch_update(Relaxed, Relaxed, |first| (first == 0).then_some(process));
    let is_first = FIRST.load(Relaxed) == process;
    (is_first && Context::of_caller() != Context::Masked).then(|| &TURNS[hash(subject) as usize % BUCKETS])
}

fn hash(value: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

/// Runs `call` masked, so that a routed function in it does not wait for a turn that the caller holds.
fn unrouted<R>(call: impl FnOnce() -> R) -> R {
    let _masked = task::disable();
    call()
}

fn waiting_for(fd: RawFd) -> task::Waiting<'static> {
    sched::waiting_unplaced(Reason::Socket, fd as usize)
}

#[inline]
fn is_would_block(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock
}

fn error_of(why: GaveUp) -> io::Error {
    match why {
        GaveUp::TimedOut => would_block(),
        GaveUp::Cancelled => Cancelled.into(),
    }
}
