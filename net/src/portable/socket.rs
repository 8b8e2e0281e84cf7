//! How a blocking call of std's is made cancellable.
//!
//! Outside any `cancel` scope the call is simply made. Inside one, the thread waits in `poll` until the call would not
//! block. A lock that all clones share keeps another such thread from taking the data or the room in between.
//!
//! Rejected: making the socket non-blocking, which every clone and every other holder of the socket would see.

use super::os::{self, AsHandle};
use setpark_runtime::internal::{Instant, cancel};
use socket2::SockRef;
use std::io::{self, IoSlice};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How often a waiter looks at its token. Windows' `poll` takes only sockets, so no pipe could wake it instead.
const TOKEN_POLL: Duration = Duration::from_millis(10);
/// The bytes that surely fit once `poll` has found room: the least `PIPE_BUF`, and below any socket's low-water mark.
const SURE_ROOM: usize = 512;

pub struct Socket<T> {
    pub std: T,
    shared: Arc<Shared>,
}

/// What the clones of a socket have in common.
#[derive(Default)]
struct Shared {
    /// The mode, for a system that cannot be asked. ORDERING: Relaxed, as it guards no data.
    nonblocking: AtomicBool,
    /// The right to make the next read, and the next write.
    turns: [Mutex<()>; 2],
}

impl<T: AsHandle> Socket<T> {
    pub fn new(std: T) -> Self {
        Self { std, shared: Arc::default() }
    }

    pub fn with_clone(&self, std: T) -> Self {
        Self { std, shared: Arc::clone(&self.shared) }
    }

    /// Wraps a connection that this listener has accepted. On Windows it has the listener's mode.
    pub fn with_accepted<S: AsHandle>(&self, std: S) -> Socket<S> {
        let socket = Socket::new(std);
        socket.shared.nonblocking.store(self.shared.nonblocking.load(Relaxed), Relaxed);
        socket
    }

    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        SockRef::from(&self.std).set_nonblocking(nonblocking)?;
        self.shared.nonblocking.store(nonblocking, Relaxed);
        Ok(())
    }

    /// Whether a call may wait, and is in a scope that may end the wait.
    fn must_poll(&self) -> bool {
        let asked = || os::is_nonblocking(SockRef::from(&self.std));
        cancel::is_active() && !asked().unwrap_or_else(|| self.shared.nonblocking.load(Relaxed))
    }

    /// When the kernel would give up a wait for `events` that started now.
    fn deadline(&self, events: i16) -> io::Result<Instant> {
        let options = SockRef::from(&self.std);
        let timeout = if events == os::READABLE { options.read_timeout() } else { options.write_timeout() };
        Ok(timeout?.map_or(Instant::NEVER, Instant::after))
    }

    /// Makes `call`, which blocks until the socket has `events`.
    pub fn once<R>(&self, events: i16, mut call: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        if self.must_poll() { self.when_ready(events, self.deadline(events)?, call) } else { call(&self.std) }
    }

    /// Makes `write`, which blocks until it has written all of `buffers`.
    pub fn write(
        &self,
        buffers: &[IoSlice<'_>],
        write: fn(&T, &[IoSlice<'_>]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        if self.must_poll() {
            self.write_in_pieces(buffers, self.deadline(os::WRITABLE)?, write)
        } else {
            write(&self.std, buffers)
        }
    }

    /// Makes `call` once it will not block.
    pub fn when_ready<R>(
        &self,
        events: i16,
        deadline: Instant,
        mut call: impl FnMut(&T) -> io::Result<R>,
    ) -> io::Result<R> {
        retry(&self.std, events, deadline, || {
            // Never waited for, as its holder blocks after all if a thread outside any scope gets in first.
            let turn = self.shared.turns[usize::from(events == os::WRITABLE)].try_lock();
            if turn.is_ok() && os::poll(&self.std, events, 0)? {
                call(&self.std)
            } else {
                Err(io::ErrorKind::WouldBlock.into())
            }
        })
    }

    /// Writes all of `buffers` without blocking in a write. An error after some progress gives the count so far.
    pub fn write_in_pieces(
        &self,
        buffers: &[IoSlice<'_>],
        deadline: Instant,
        write: fn(&T, &[IoSlice<'_>]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut total = 0;
        for piece in buffers.iter().flat_map(|buffer| buffer.chunks(SURE_ROOM)) {
            match self.when_ready(os::WRITABLE, deadline, |std| write(std, &[IoSlice::new(piece)])) {
                Ok(written) if written == piece.len() => total += written,
                Ok(written) => return Ok(total + written),
                Err(_) if total != 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(total)
    }
}

/// Calls `attempt` until it would not block, the deadline passes, or the caller's scope is cancelled.
pub fn retry<R>(
    handle: &impl AsHandle,
    events: i16,
    deadline: Instant,
    mut attempt: impl FnMut() -> io::Result<R>,
) -> io::Result<R> {
    loop {
        match attempt() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return result,
        }
        cancel::check()?;
        if deadline.has_passed() {
            return Err(os::TIMED_OUT.into());
        }
        let next_look = if cancel::has_token() { Instant::after(TOKEN_POLL) } else { Instant::NEVER };
        let left = cancel::limit(deadline).min(next_look).since(Instant::now());
        os::poll(handle, events, left.as_micros().div_ceil(1000).try_into().unwrap_or(i32::MAX))?;
    }
}
