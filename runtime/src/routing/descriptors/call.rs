//! One routed call on one descriptor: its tries, its deadline and its cancellation.

use super::generation::Generation;
use super::number::{Claim, Number};
use crate::routing::convert::{errno, set_errno};
use crate::routing::family::Family;
use crate::sys::descriptor::{self, FileKind};
use crate::sys::{Direction, Instant};
use crate::task::{self, Context};
use crate::wait::cancel;
use crate::wait::descriptor::{retry, retry_at_peer};
use libc::c_int;
use std::{cell::Cell, io, os::fd::RawFd};

/// How a try is to be made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    WithoutBlocking,
    /// As the caller asked, when that is known to return at once.
    Ready,
    /// As the caller asked, which may block its kernel thread.
    AsAsked,
}

impl Mode {
    /// What to add to the flags of a socket call.
    #[inline]
    pub fn flag(self) -> c_int {
        if self == Self::WithoutBlocking { libc::MSG_DONTWAIT } else { 0 }
    }
}

/// What a call found when it first had to wait.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Plan {
    /// The file is in non-blocking mode, or the call has not had to wait.
    NoWait,
    /// It waits until a lease ends, and must then ask.
    Leased,
    Asked,
    /// The caller is a signal handler, which may not park.
    InKernel,
}

/// Whether the functions of this family do anything for the caller but call libc's.
#[inline(always)]
pub fn is_routed() -> bool {
    Context::of_caller() == Context::Green && Family::Descriptors.is_on()
}

pub struct Call {
    pub fd: RawFd,
    pub direction: Direction,
    pub number: &'static Number,
    generation: Generation,
    /// `errno` as the caller left it. A try that fails must not show there if a later one succeeds.
    errno: c_int,
}

impl Call {
    /// `None` if the caller is to get libc's own function.
    #[inline]
    pub fn begin(fd: RawFd, direction: Direction) -> Option<Self> {
        is_routed().then(|| Number::of(fd)).flatten().map(|number| Self::new(fd, direction, number))
    }

    /// As `begin`, for a function that takes any kind of file but waits only for sockets and pipes.
    #[inline]
    pub fn begin_on_any_file(fd: RawFd, direction: Direction) -> Option<(Self, FileKind)> {
        let number = is_routed().then(|| Number::of(fd)).flatten()?;
        number.kind(fd).map(|kind| (Self::new(fd, direction, number), kind))
    }

    #[inline]
    fn new(fd: RawFd, direction: Direction, number: &'static Number) -> Self {
        number.note_use();
        Self { fd, direction, number, generation: number.generations.current(), errno: errno() }
    }

    /// Whether the descriptor still names the file that it did when this call began.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.number.generations.current() == self.generation
    }

    /// Makes one of libc's calls on the descriptor, unless that has been closed since this call began.
    #[inline(always)]
    pub fn make(&self, mode: Mode, call: impl FnOnce() -> isize) -> io::Result<usize> {
        let call = || usize::try_from(call()).map_err(|_| io::Error::last_os_error());
        let result = if mode != Mode::AsAsked {
            // A closer waits for this try, so it must not be preempted.
            let _masked = task::disable();
            self.number.generations.during(self.generation, call)
        } else {
            self.is_open().then(call)
        };
        result.unwrap_or_else(|| Err(io::Error::from_raw_os_error(libc::EBADF)))
    }

    /// Calls `attempt` until it gives anything but `WouldBlock`, for as long as the kernel's own call would wait.
    #[inline]
    pub fn run<R>(&self, mut attempt: impl FnMut(Mode) -> io::Result<R>) -> io::Result<R> {
        let (plan, mut start) = (Cell::new(Plan::NoWait), None);
        loop {
            let deadline = || {
                let (first, now) = (start.is_none(), Instant::now());
                let lease = self.number.leased_until(Claim::Blocks(self.direction), now).filter(|_| first);
                Ok(self.plan(&plan, *start.get_or_insert(now), lease))
            };
            let result = retry(self.fd, self.direction, deadline, || match attempt(Mode::WithoutBlocking) {
                // Only a blocking call learns that a datagram socket has been shut down, and then it does not block.
                Err(error) if is_would_block(&error) && plan.get() != Plan::NoWait && self.input_has_ended() => {
                    attempt(Mode::Ready)
                }
                result => result,
            });
            match (result, plan.get()) {
                // The next try reports the close.
                (Err(error), _) if is_would_block(&error) && !self.is_open() => return attempt(Mode::WithoutBlocking),
                (Err(error), Plan::Leased) if is_would_block(&error) => {}
                (Err(error), Plan::InKernel) if is_would_block(&error) => return attempt(Mode::AsAsked),
                (result, _) => return result,
            }
        }
    }

    /// As `run`, for a call that waits for room at the Unix socket whose address is `peer`.
    pub fn run_at_peer<R>(&self, peer: &[u8], mut attempt: impl FnMut(Mode) -> io::Result<R>) -> io::Result<R> {
        let plan = Cell::new(Plan::NoWait);
        let mode = |blocks| if blocks { Mode::AsAsked } else { Mode::WithoutBlocking };
        let deadline = || Ok(self.plan(&plan, Instant::now(), None));
        match retry_at_peer(self.fd, peer, deadline, |blocks| attempt(mode(blocks))) {
            Err(error) if is_would_block(&error) && plan.get() == Plan::InKernel => attempt(Mode::AsAsked),
            result => result,
        }
    }

    /// Decides how a call that began to wait at `start` goes on, and returns its deadline.
    #[inline]
    fn plan(&self, plan: &Cell<Plan>, start: Instant, lease: Option<Instant>) -> Instant {
        const AT_ONCE: Instant = Instant(0);
        let (chosen, deadline) = match lease {
            Some(end) => (Plan::Leased, end),
            None => match self.number.ask_timeout(self.fd, self.direction) {
                Some(timeout) => (Plan::Asked, start.plus(timeout)),
                None => (Plan::NoWait, AT_ONCE),
            },
        };
        let in_handler = chosen != Plan::NoWait && Context::of_libc_caller() != Context::Green;
        plan.set(if in_handler { Plan::InKernel } else { chosen });
        if in_handler { AT_ONCE } else { deadline }
    }

    fn input_has_ended(&self) -> bool {
        self.direction == Direction::Read && descriptor::input_has_ended(self.fd)
    }

    /// Whether a cancellation shuts this call's socket down.
    pub fn is_on_connection(&self) -> bool {
        self.fd > libc::STDERR_FILENO && is_connected_stream(self.fd)
    }

    /// Shuts down a connected stream whose call was cancelled. A pool would give its late reply to the next request.
    pub fn abandon_stream(&self) {
        if self.is_on_connection() {
            // SAFETY: the call takes no pointer.
            let _ = self.make(Mode::WithoutBlocking, || unsafe { libc::shutdown(self.fd, libc::SHUT_RDWR) as isize });
        }
    }

    /// Turns the call's result into libc's form.
    #[inline]
    pub fn finish(&self, result: io::Result<usize>) -> isize {
        let (value, errno) = match result {
            Ok(count) => (count as isize, self.errno),
            Err(error) if cancel::is_cancellation(&error) => {
                self.abandon_stream();
                (-1, libc::ECANCELED)
            }
            Err(error) => (-1, error.raw_os_error().unwrap_or(libc::EIO)),
        };
        set_errno(errno);
        value
    }
}

pub fn is_connected_stream(fd: RawFd) -> bool {
    descriptor::socket_option(fd, libc::SO_TYPE) == Some(libc::SOCK_STREAM)
        && descriptor::peer_address_length(fd).is_some()
}

#[inline]
fn is_would_block(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EAGAIN)
}
