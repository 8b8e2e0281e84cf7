//! How a blocking call of std's is made cancellable.
//!
//! Outside any `cancel` scope the call is simply made. Inside one, the thread waits in `poll` until the call would not
//! block. A lock that all clones share keeps another such thread from taking the data or the room in between.
//!
//! Rejected: making the socket non-blocking, which every clone and every other holder of the socket would see.

use super::os::{self, AsHandle};
use setpark_runtime::internal::{Direction, Instant, cancel};
use socket2::SockRef;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How often a waiter looks at its token. Windows' `poll` takes only sockets, so no pipe could wake it instead.
const TOKEN_POLL: Duration = Duration::from_millis(10);
/// The bytes that surely fit once `poll` has found room: the least `PIPE_BUF`, and below any socket's low-water mark.
const SURE_ROOM: usize = 512;

/// Whether the caller may simply block, as nothing can cancel it.
pub fn may_block() -> bool {
    !cancel::is_active()
}

pub struct Socket<T> {
    pub(super) std: T,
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

    /// No setting is copied but the mode on Windows, where a foreign socket is taken to block.
    pub fn foreign(std: T) -> Self {
        Self::new(std)
    }

    pub fn try_clone(&self, clone: fn(&T) -> io::Result<T>) -> io::Result<Self> {
        Ok(Self { std: clone(&self.std)?, shared: Arc::clone(&self.shared) })
    }

    pub fn std(&self) -> &T {
        &self.std
    }

    pub fn share(&self) -> &T {
        &self.std
    }

    pub fn into_std(self) -> T {
        self.std
    }

    pub fn options(&self) -> SockRef<'_> {
        SockRef::from(&self.std)
    }

    pub fn set_timeout(
        &self,
        _: Direction,
        timeout: Option<Duration>,
        set: fn(&T, Option<Duration>) -> io::Result<()>,
    ) -> io::Result<()> {
        set(&self.std, timeout)
    }

    /// Calls std's `accept`. On Windows the connection has the listener's mode.
    pub fn accept<S: AsHandle, A>(&self, accept: fn(&T) -> io::Result<(S, A)>) -> io::Result<(Socket<S>, A)> {
        let (stream, peer) = self.once(Direction::Read, accept)?;
        let stream = Socket::new(stream);
        stream.shared.nonblocking.store(self.shared.nonblocking.load(Relaxed), Relaxed);
        Ok((stream, peer))
    }

    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.options().set_nonblocking(nonblocking)?;
        self.shared.nonblocking.store(nonblocking, Relaxed);
        Ok(())
    }

    /// Whether a call may wait, and is in a scope that may end the wait.
    fn must_poll(&self) -> bool {
        let asked = || os::is_nonblocking(self.options());
        !may_block() && !asked().unwrap_or_else(|| self.shared.nonblocking.load(Relaxed))
    }

    /// When the kernel would give up a wait that started now.
    pub(super) fn deadline(&self, direction: Direction) -> io::Result<Instant> {
        let options = self.options();
        let timeout = if direction == Direction::Read { options.read_timeout() } else { options.write_timeout() };
        Ok(timeout?.map_or(Instant::NEVER, Instant::after))
    }

    /// Makes `call`, which blocks until the socket is ready in `direction`.
    pub(super) fn once<R>(&self, direction: Direction, mut call: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        if self.must_poll() { self.when_ready(direction, self.deadline(direction)?, call) } else { call(&self.std) }
    }

    /// Makes `call` once it will not block.
    pub(super) fn when_ready<R>(
        &self,
        direction: Direction,
        deadline: Instant,
        mut call: impl FnMut(&T) -> io::Result<R>,
    ) -> io::Result<R> {
        retry(&self.std, direction, deadline, || {
            // Never waited for, as its holder blocks after all if a thread outside any scope gets in first.
            let turn = self.shared.turns[direction as usize].try_lock();
            if turn.is_ok() && os::poll(&self.std, direction, 0)? {
                call(&self.std)
            } else {
                Err(io::ErrorKind::WouldBlock.into())
            }
        })
    }

    /// Writes all of `buffers` without blocking in a write. An error after some progress gives the count so far.
    pub(super) fn write_in_pieces(
        &self,
        buffers: &[IoSlice<'_>],
        deadline: Instant,
        write: fn(&T, &[IoSlice<'_>]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut total = 0;
        for piece in buffers.iter().flat_map(|buffer| buffer.chunks(SURE_ROOM)) {
            match self.when_ready(Direction::Write, deadline, |std| write(std, &[IoSlice::new(piece)])) {
                Ok(written) if written == piece.len() => total += written,
                Ok(written) => return Ok(total + written),
                Err(_) if total != 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(total)
    }
}

impl<T: AsHandle> Socket<T>
where
    for<'a> &'a T: Read + Write,
{
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.once(Direction::Read, |mut stream| stream.read(buffer))
    }

    pub fn read_vectored(&self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        self.once(Direction::Read, |mut stream| stream.read_vectored(buffers))
    }

    pub fn write_vectored(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        // Only std's `write` asks the kernel not to raise SIGPIPE.
        let write = |mut stream: &T, buffers: &[IoSlice<'_>]| match buffers {
            [buffer] => stream.write(buffer),
            _ => stream.write_vectored(buffers),
        };
        if self.must_poll() {
            self.write_in_pieces(buffers, self.deadline(Direction::Write)?, write)
        } else {
            write(&self.std, buffers)
        }
    }
}

/// Methods that call std's of the same name, which blocks until the socket is ready in the given direction.
macro_rules! once_ready {
    ($($direction:ident: fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        pub fn $name(&self, $($argument: $type),*) -> std::io::Result<$result> {
            self.once(setpark_runtime::internal::Direction::$direction, |socket| socket.$name($($argument),*))
        }
    )*};
}
pub(super) use once_ready;

/// Calls `attempt` until it would not block, the deadline passes, or the caller's scope is cancelled.
pub fn retry<R>(
    handle: &impl AsHandle,
    direction: Direction,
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
        os::poll(handle, direction, left.as_micros().div_ceil(1000).try_into().unwrap_or(i32::MAX))?;
    }
}
