//! The kernel's half of the poller: an epoll set, and a doorbell for the CPU that sleeps on it.
//!
//! Nothing here allocates or touches `errno`, so the scheduler loop and the monitor may call it.
//!
//! The doorbell is an eventfd that is not in the set: the sleeper waits on both with `ppoll`. So a CPU that collects
//! events cannot swallow a ring, and a timeout is finer than a millisecond on every kernel.

use super::{calls, fork::Process};
use crate::sys::arch::syscall;
use crate::sys::clock::{Instant, timespec};
use crate::sys::direction::Direction::{self, Read, Write};
use crate::sys::fatal::fatal;
use std::mem::MaybeUninit;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::{io, ptr, slice};

/// The most events that one call collects.
pub const BATCH: usize = 128;

const CLOSED: u64 = u64::MAX;
/// A hang-up or an error ends a wait in either direction.
const FAILED: u32 = (libc::EPOLLHUP | libc::EPOLLERR) as u32;
const INPUT: u32 = (libc::EPOLLIN | libc::EPOLLRDHUP | libc::EPOLLPRI | libc::EPOLLRDBAND) as u32;
const OUTPUT: u32 = libc::EPOLLOUT as u32;
/// The runtime's descriptors move to this number or above, so that the program's next `open` gets the one it expects.
/// It is just under 64, because the kernel pauses a process for milliseconds when it first needs a larger table.
const FIRST_OWN_NUMBER: usize = 60;

/// Only the runtime's own threads may use it, since it closes when the last has ended. Anyone may `ring`.
pub struct Epoll {
    /// The set's descriptor in the low half and the doorbell's in the high, or `CLOSED`.
    descriptors: AtomicU64,
    /// Tells this set from all others that the process has had. Never zero.
    id: AtomicU64,
    /// Threads inside `ring`.
    ringers: AtomicU32,
    /// The process that opened it.
    process: AtomicU64,
}

impl Epoll {
    pub fn new() -> Self {
        Self {
            descriptors: AtomicU64::new(CLOSED),
            id: AtomicU64::new(0),
            ringers: AtomicU32::new(0),
            process: AtomicU64::new(0),
        }
    }

    #[inline(always)]
    pub fn is_open(&self) -> bool {
        // ORDERING: Acquire pairs with the exchange in `open`, so that the descriptors exist when we use them.
        self.descriptors.load(Acquire) != CLOSED
    }

    /// The set and the doorbell, for a caller that has found them open.
    fn descriptors(&self) -> [usize; 2] {
        // ORDERING: Relaxed, as `is_open` has acquired them.
        split(self.descriptors.load(Relaxed))
    }

    /// Opens the set, unless another thread does so first.
    pub fn open(&self) -> io::Result<()> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        // SAFETY: the call takes no pointer.
        let set =
            calls::check(unsafe { syscall(libc::SYS_epoll_create1, [libc::EPOLL_CLOEXEC as usize]) }).map(move_up)?;
        let doorbell = open_doorbell().inspect_err(|_| close(set))?;
        // ORDERING: Relaxed, as the exchange publishes these. A loser's id only has descriptors join the set again.
        self.id.store(NEXT_ID.fetch_add(1, Relaxed), Relaxed);
        self.process.store(Process::current().0, Relaxed);
        if self.descriptors.compare_exchange(CLOSED, (set | doorbell << 32) as u64, SeqCst, SeqCst).is_err() {
            [set, doorbell].into_iter().for_each(close);
        }
        Ok(())
    }

    /// Closes the set, and says whether it was open. The runtime's workers have ended, and its monitor has stopped.
    pub fn close(&self) -> bool {
        // ORDERING: SeqCst, between this swap and our load of the count; `ring` has them the other way round.
        let descriptors = self.descriptors.swap(CLOSED, SeqCst);
        if descriptors == CLOSED {
            return false;
        }
        // A waker outside the runtime may be slow to ring, and must not write to whatever gets the number next.
        while self.ringers.load(SeqCst) != 0 {
            calls::doze();
        }
        split(descriptors).into_iter().for_each(close);
        true
    }

    /// For a caller that has found the set open.
    #[inline]
    pub fn id(&self) -> u64 {
        // ORDERING: Relaxed, as `is_open` has acquired it.
        self.id.load(Relaxed)
    }

    /// Has the set report input on `fd`, and room to write too if `writes`. Says whether the file was in the set
    /// already. A right guess in `probably_there` saves a system call.
    pub fn watch(&self, fd: RawFd, writes: bool, probably_there: bool) -> io::Result<bool> {
        let events = if writes { INPUT | OUTPUT } else { INPUT };
        let tell = |there| {
            self.control(if there { libc::EPOLL_CTL_MOD } else { libc::EPOLL_CTL_ADD }, fd, events).map(|()| there)
        };
        match tell(probably_there) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EEXIST | libc::ENOENT)) => tell(!probably_there),
            result => result,
        }
    }

    pub fn remove(&self, fd: RawFd) {
        // It fails only if the descriptor is not in the set.
        let _ = self.control(libc::EPOLL_CTL_DEL, fd, 0);
    }

    fn control(&self, operation: i32, fd: RawFd, events: u32) -> io::Result<()> {
        let event = libc::epoll_event { events: events | libc::EPOLLET as u32, u64: fd as u64 };
        let arguments = [self.descriptors()[0], operation as usize, fd as usize, &raw const event as usize];
        // SAFETY: the event outlives the call.
        calls::check(unsafe { syscall(libc::SYS_epoll_ctl, arguments) }).map(drop)
    }

    /// Passes up to `BATCH` edges to `each`, without waiting, and says how many.
    pub fn collect(&self, mut each: impl FnMut(RawFd, &[Direction])) -> usize {
        let mut buffer = MaybeUninit::<[libc::epoll_event; BATCH]>::uninit();
        let arguments = [self.descriptors()[0], buffer.as_mut_ptr() as usize, BATCH, 0, 0];
        // SAFETY: the buffer has room for `BATCH` events, and the kernel says how many it has written.
        let events: &[libc::epoll_event] = unsafe {
            let count = calls::check(syscall(libc::SYS_epoll_pwait, arguments));
            slice::from_raw_parts(buffer.as_ptr().cast(), count.unwrap_or_else(|_| lost()))
        };
        for event in events {
            let directions: &[_] = match (event.events & (INPUT | FAILED) != 0, event.events & (OUTPUT | FAILED) != 0) {
                (true, true) => &[Read, Write],
                (true, false) => &[Read],
                (false, _) => &[Write],
            };
            each(event.u64 as RawFd, directions);
        }
        events.len()
    }

    /// Sleeps until the set has an event, the doorbell has rung or `deadline` passes. One thread at a time calls this.
    pub fn sleep(&self, deadline: Instant) {
        let [set, doorbell] = self.descriptors();
        let mut both = [set, doorbell].map(|fd| libc::pollfd { fd: fd as RawFd, events: libc::POLLIN, revents: 0 });
        poll_until(&mut both, deadline);
        if both[1].revents & libc::POLLNVAL != 0 {
            lost();
        }
        if both[1].revents != 0 {
            let mut rings = 0u64;
            // SAFETY: there is room for the eight bytes.
            unsafe { syscall(libc::SYS_read, [doorbell, &raw mut rings as usize, 8]) };
        }
    }

    /// Ends the present `sleep`, or else the next. Signal-safe.
    pub fn ring(&self) {
        // ORDERING: SeqCst, between our count and our load of the descriptors; see `close`.
        self.ringers.fetch_add(1, SeqCst);
        let descriptors = self.descriptors.load(SeqCst);
        // The child of a `fork` has no sleeper, and may have given the number to another file.
        if descriptors != CLOSED && self.process.load(Relaxed) == Process::current().0 {
            ring(split(descriptors)[1]);
        }
        self.ringers.fetch_sub(1, SeqCst);
    }
}

/// A doorbell for one wait of a thread that sleeps in `poll_until`.
pub struct Doorbell(usize);

impl Doorbell {
    pub fn open() -> io::Result<Self> {
        open_doorbell().map(Self)
    }

    /// It is readable once it has rung.
    pub fn fd(&self) -> RawFd {
        self.0 as RawFd
    }

    pub fn ring(&self) {
        ring(self.0);
    }
}

impl Drop for Doorbell {
    fn drop(&mut self) {
        close(self.0);
    }
}

fn open_doorbell() -> io::Result<usize> {
    // SAFETY: the call takes no pointer.
    calls::check(unsafe { syscall(libc::SYS_eventfd2, [0, (libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) as usize]) })
        .map(move_up)
}

fn ring(doorbell: usize) {
    let one = 1u64;
    // SAFETY: the eight bytes outlive the call.
    unsafe { syscall(libc::SYS_write, [doorbell, &raw const one as usize, 8]) };
}

/// Gives a new descriptor a higher number, if one is free.
fn move_up(fd: usize) -> usize {
    // SAFETY: the call takes no pointer.
    let moved = unsafe { syscall(libc::SYS_fcntl, [fd, libc::F_DUPFD_CLOEXEC as usize, FIRST_OWN_NUMBER.max(fd)]) };
    calls::check(moved).inspect(|_| close(fd)).unwrap_or(fd)
}

/// Blocks the kernel thread until one of `descriptors` is ready or `deadline` passes.
pub fn poll_until(descriptors: &mut [libc::pollfd], deadline: Instant) {
    loop {
        // The kernel lets `ppoll` overshoot by up to a 200th of its timeout, so a long one is taken in steps.
        let left = deadline.since(Instant::now());
        let mut time = timespec(left - left / 200);
        let time = if deadline == Instant::NEVER { ptr::null_mut() } else { &raw mut time };
        let arguments = [descriptors.as_mut_ptr() as usize, descriptors.len(), time as usize, 0];
        // SAFETY: the descriptors and the time outlive the call.
        match calls::check(unsafe { syscall(libc::SYS_ppoll, arguments) }) {
            Ok(0) if !deadline.has_passed() => {}
            Err(error) if error.raw_os_error() == Some(libc::EINTR) => {}
            Ok(_) => return,
            // The kernel is out of memory, or `ulimit -n` is under two. The caller will look and come back.
            Err(_) => return calls::doze(),
        }
    }
}

fn split(descriptors: u64) -> [usize; 2] {
    [descriptors as u32 as usize, (descriptors >> 32) as usize]
}

fn close(fd: usize) {
    // SAFETY: every caller owns the descriptor, and does not use it again.
    unsafe { syscall(libc::SYS_close, [fd]) };
}

fn lost() -> ! {
    fatal("the program has closed a descriptor that belongs to the runtime's poller")
}
