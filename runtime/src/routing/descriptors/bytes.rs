//! `read`, `write` and their kin, on sockets and pipes. Any other file gets libc's own.

use super::call::{Call, Mode};
use super::changes::has_low_water_mark;
use super::messages::{buffer, buffers, message, recv, recvmsg, transmit};
use crate::sys::descriptor::{self, FileKind};
use crate::sys::{Direction, route};
use crate::wait::descriptor::Transfer;
use libc::{c_int, c_void, iovec};
use std::io;

/// Does what a blocking `readv` or `writev` would. `None` if the caller is to get libc's own.
///
/// # Safety
/// As for those.
#[inline]
unsafe fn route<'a>(fd: c_int, direction: Direction, buffers: impl FnOnce() -> Option<&'a [iovec]>) -> Option<isize> {
    let (call, kind) = Call::begin_on_any_file(fd, direction)?;
    // With no bytes these calls never wait, though `recv` would.
    let buffers = buffers().filter(|buffers| buffers.iter().any(|buffer| buffer.iov_len != 0))?;
    // SAFETY: as the caller promised.
    unsafe { transfer(&call, kind, buffers) }
}

/// # Safety
/// As for `route`.
unsafe fn transfer(call: &Call, kind: FileKind, buffers: &[iovec]) -> Option<isize> {
    let fd = call.fd;
    // SAFETY: as the caller promised.
    let result = unsafe {
        match (kind, call.direction) {
            (FileKind::Socket, Direction::Read) if has_low_water_mark(fd) => return None,
            (FileKind::Socket, Direction::Read) => call.run(|mode| {
                call.make(mode, || match buffers {
                    [only] => recv::real(fd, only.iov_base, only.iov_len, mode.flag()),
                    _ => recvmsg::real(fd, &mut message(buffers), mode.flag()),
                })
            }),
            (FileKind::Socket, Direction::Write) => transmit(call, &message(&[]), buffers, 0),
            (_, Direction::Read) => call.run(|mode| try_pipe(call, mode, buffers)),
            (_, Direction::Write) => {
                let mut transfer = Transfer::new(buffers);
                let last = call.run(|mode| transfer.advance(fd, |rest, _| try_pipe(call, mode, rest)));
                transfer.finish(last)
            }
        }
    };
    if result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ENOTSOCK)) {
        // The socket was closed behind our back, and its number is another file's.
        call.number.forget_kind();
        call.finish(Ok(0));
        // SAFETY: as the caller promised.
        return unsafe { transfer(call, call.number.kind(fd).filter(|kind| *kind == FileKind::Pipe)?, buffers) };
    }
    Some(call.finish(result))
}

/// Makes one read or write of a pipe.
///
/// # Safety
/// As for `route`.
unsafe fn try_pipe(call: &Call, mode: Mode, buffers: &[iovec]) -> io::Result<usize> {
    let (fd, direction) = (call.fd, call.direction);
    let once = |buffers: &[iovec], flags| {
        let function = if direction == Direction::Read { libc::preadv2 } else { libc::pwritev2 };
        // SAFETY: as the caller promised. An offset of -1 is the file's own.
        call.make(mode, || unsafe { function(fd, buffers.as_ptr(), buffers.len() as c_int, -1, flags) })
    };
    if mode == Mode::AsAsked {
        return once(buffers, 0);
    }
    match once(buffers, libc::RWF_NOWAIT) {
        // Named pipes refuse the flag, as all pipes do before Linux 6.4.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {}
        result => return result,
    }
    let flags = descriptor::file_flags(fd)?;
    if flags & libc::O_NONBLOCK != 0 {
        return once(buffers, 0);
    }
    // If another reader or writer gets in after this, the call blocks and a spare worker takes over.
    match descriptor::check_ready(fd, direction) {
        // `poll` is silent about a named pipe that has yet to have a writer, though a read finds it at its end.
        Err(not_ready) if direction == Direction::Read && flags & libc::O_ACCMODE == libc::O_RDONLY => {
            // SAFETY: as the caller promised. On a descriptor that cannot be written, this call is a read.
            let read = || unsafe { libc::vmsplice(fd, buffers.as_ptr(), buffers.len(), libc::SPLICE_F_NONBLOCK) };
            return call.make(mode, read).or(Err(not_ready));
        }
        ready => ready?,
    }
    let total = buffers.iter().fold(0usize, |sum, buffer| sum.saturating_add(buffer.iov_len));
    match buffers.iter().find(|buffer| buffer.iov_len != 0) {
        // `poll` promises room for no more than this.
        Some(first) if direction == Direction::Write && total > libc::PIPE_BUF => {
            once(&buffer(first.iov_base, first.iov_len.min(libc::PIPE_BUF)), 0)
        }
        _ => once(buffers, 0),
    }
}

route! {
    fn read(fd: c_int, room: *mut c_void, size: usize) -> isize {
        let whole = buffer(room, size);
        // SAFETY: the caller vouches for the buffer.
        unsafe { route(fd, Direction::Read, || Some(&whole[..])).unwrap_or_else(|| read::real(fd, room, size)) }
    }

    fn write(fd: c_int, bytes: *const c_void, size: usize) -> isize {
        let whole = buffer(bytes, size);
        // SAFETY: the caller vouches for the buffer.
        unsafe { route(fd, Direction::Write, || Some(&whole[..])).unwrap_or_else(|| write::real(fd, bytes, size)) }
    }

    fn readv(fd: c_int, start: *const iovec, count: c_int) -> isize {
        // SAFETY: the caller vouches for the buffers.
        unsafe { route(fd, Direction::Read, || buffers(start, count as usize)).unwrap_or_else(|| readv::real(fd, start, count)) }
    }

    fn writev(fd: c_int, start: *const iovec, count: c_int) -> isize {
        // SAFETY: the caller vouches for the buffers.
        unsafe { route(fd, Direction::Write, || buffers(start, count as usize)).unwrap_or_else(|| writev::real(fd, start, count)) }
    }

    /// `_FORTIFY_SOURCE` calls this with the true size of the buffer. libc's own reports an overflow.
    fn __read_chk(fd: c_int, room: *mut c_void, size: usize, true_size: usize) -> isize {
        // SAFETY: the caller vouches for the buffer.
        unsafe { if size <= true_size { read(fd, room, size) } else { __read_chk::real(fd, room, size, true_size) } }
    }
}
