//! `recv`, `send` and their kin. Each is tried with `MSG_DONTWAIT`.

use super::call::{Call, Mode};
use super::changes::has_low_water_mark;
use crate::sys::descriptor::{self, would_block};
use crate::sys::{Direction, route};
use crate::wait::cancel;
use crate::wait::descriptor::{MOST_BUFFERS, Transfer};
use libc::{c_int, c_void, iovec, msghdr, sockaddr, socklen_t};
use std::{io, mem, ptr, slice};

/// With one of these flags a call either never waits, or waits for something that we cannot.
const OWN_RECEIVE: c_int = libc::MSG_DONTWAIT | libc::MSG_ERRQUEUE | libc::MSG_OOB;
const OWN_SEND: c_int = libc::MSG_DONTWAIT | libc::MSG_FASTOPEN | libc::MSG_ZEROCOPY | libc::MSG_OOB;

#[inline]
pub fn buffer(start: *const c_void, length: usize) -> [iovec; 1] {
    [iovec { iov_base: start.cast_mut(), iov_len: length }]
}

/// The buffers of a vectored call. `None` if there are none, or if the kernel would refuse them.
///
/// # Safety
/// `start` is null or points at `count` of them, which outlive the result.
pub unsafe fn buffers<'a>(start: *const iovec, count: usize) -> Option<&'a [iovec]> {
    let acceptable = !start.is_null() && start.is_aligned() && (1..=MOST_BUFFERS).contains(&count);
    // SAFETY: as the caller promised.
    acceptable.then(|| unsafe { slice::from_raw_parts(start, count) })
}

/// A message with no address and no control data.
#[inline]
pub fn message(buffers: &[iovec]) -> msghdr {
    // SAFETY: all zeroes is an empty message.
    msghdr { msg_iov: buffers.as_ptr().cast_mut(), msg_iovlen: buffers.len(), ..unsafe { mem::zeroed() } }
}

/// The bytes of `address`, if it is a Unix socket's.
///
/// # Safety
/// `address` is null or has `length` bytes, which outlive the result.
pub unsafe fn unix_address<'a>(address: *const sockaddr, length: socklen_t) -> Option<&'a [u8]> {
    let plausible = !address.is_null() && length as usize <= size_of::<libc::sockaddr_un>();
    // SAFETY: as the caller promised.
    let bytes = plausible.then(|| unsafe { slice::from_raw_parts(address.cast::<u8>(), length as usize) });
    bytes.filter(|bytes| bytes.starts_with(&(libc::AF_UNIX as libc::sa_family_t).to_ne_bytes()))
}

#[inline]
fn begin_receive(fd: c_int, flags: c_int) -> Option<Call> {
    // A peek takes nothing, so a whole one cannot be made in pieces.
    let whole_peek = flags & libc::MSG_PEEK != 0 && flags & libc::MSG_WAITALL != 0;
    (flags & OWN_RECEIVE == 0 && !whole_peek)
        .then(|| Call::begin(fd, Direction::Read))
        .flatten()
        .filter(|_| !has_low_water_mark(fd))
}

#[inline]
fn begin_send(fd: c_int, flags: c_int) -> Option<Call> {
    (flags & OWN_SEND == 0).then(|| Call::begin(fd, Direction::Write)).flatten()
}

/// Does what a blocking `recvfrom` would. `None` if the caller is to get libc's own.
///
/// # Safety
/// As for `recvfrom`.
#[inline]
unsafe fn receive(
    fd: c_int,
    room: [iovec; 1],
    flags: c_int,
    from: *mut sockaddr,
    length: *mut socklen_t,
) -> Option<isize> {
    let call = begin_receive(fd, flags)?;
    let once = |mode: Mode, room: &[iovec]| {
        // SAFETY: as the caller promised, for `room` is what is left of its buffer.
        call.make(mode, || unsafe {
            recvfrom::real(fd, room[0].iov_base, room[0].iov_len, flags | mode.flag(), from, length)
        })
    };
    let result = if is_whole(fd, flags) { fill(&call, &room, once) } else { call.run(|mode| once(mode, &room)) };
    Some(call.finish(result))
}

/// Does what a blocking `recvmsg` would. `None` if the caller is to get libc's own.
///
/// # Safety
/// As for `recvmsg`.
unsafe fn receive_message(fd: c_int, header: *mut msghdr, flags: c_int) -> Option<isize> {
    let call = begin_receive(fd, flags)?;
    // SAFETY: as the caller promised. A try that fails leaves the message as it was.
    let once = |mode: Mode, header| call.make(mode, || unsafe { recvmsg::real(fd, header, flags | mode.flag()) });
    if !is_whole(fd, flags) {
        return Some(call.finish(call.run(|mode| once(mode, header))));
    }
    // SAFETY: as the caller promised.
    let (header, room) = unsafe {
        header.as_mut().and_then(|header| buffers(header.msg_iov, header.msg_iovlen).map(|room| (header, room)))
    }?;
    // Where the kernel ends a whole read that meets control data cannot be told from outside.
    if header.msg_controllen != 0 {
        return None;
    }
    let result = fill(&call, room, |mode, rest| {
        let mut piece = msghdr { msg_iov: rest.as_ptr().cast_mut(), msg_iovlen: rest.len(), ..*header };
        once(mode, &raw mut piece)
            .inspect(|_| (header.msg_namelen, header.msg_flags) = (piece.msg_namelen, piece.msg_flags))
    });
    Some(call.finish(result))
}

/// Whether a receive goes on until its buffers are full.
#[inline]
fn is_whole(fd: c_int, flags: c_int) -> bool {
    flags & libc::MSG_WAITALL != 0 && descriptor::socket_option(fd, libc::SO_TYPE) == Some(libc::SOCK_STREAM)
}

/// Has `once` receive into what is left of `room`, until that is full.
fn fill(call: &Call, room: &[iovec], mut once: impl FnMut(Mode, &[iovec]) -> io::Result<usize>) -> io::Result<usize> {
    let mut transfer = Transfer::new(room);
    let last = call.run(|mode| transfer.advance(call.fd, |rest, _| once(mode, rest)));
    if last.as_ref().is_err_and(cancel::is_cancellation) {
        // The caller may get a count and no error, and need not read again.
        call.abandon_stream();
    }
    transfer.finish(last)
}

/// Does what a blocking `sendmsg` would, with the address and the control data of `header`.
///
/// # Safety
/// As for `sendmsg`.
#[inline]
pub unsafe fn transmit(call: &Call, header: &msghdr, buffers: &[iovec], flags: c_int) -> io::Result<usize> {
    let (fd, to, length) = (call.fd, header.msg_name.cast_const().cast::<sockaddr>(), header.msg_namelen);
    let once = |mode: Mode, rest: &[iovec], first: bool| {
        // The kernel raises no signal for a send that has made progress, and gives control data to the first byte.
        let flags = flags | mode.flag() | if first { 0 } else { libc::MSG_NOSIGNAL };
        let msg_controllen = if first { header.msg_controllen } else { 0 };
        // SAFETY: as the caller promised, for `rest` is what is left of its buffers.
        let result = call.make(mode, || unsafe {
            match (rest, msg_controllen) {
                ([only], 0) => sendto::real(fd, only.iov_base, only.iov_len, flags, to, length),
                _ => {
                    let (msg_iov, msg_iovlen) = (rest.as_ptr().cast_mut(), rest.len());
                    sendmsg::real(fd, &msghdr { msg_iov, msg_iovlen, msg_controllen, ..*header }, flags)
                }
            }
        });
        // With `TCP_FASTOPEN_CONNECT` the first send makes the connection, and a blocking one waits for that.
        let blocks = || descriptor::file_flags(fd).is_ok_and(|flags| flags & libc::O_NONBLOCK == 0);
        result.map_err(
            |error| if error.raw_os_error() == Some(libc::EINPROGRESS) && blocks() { would_block() } else { error },
        )
    };
    let mut transfer = Transfer::new(buffers);
    let attempt = |mode| transfer.advance(fd, |rest, first| once(mode, rest, first));
    // SAFETY: as the caller promised.
    let last = match unsafe { unix_address(to, length) } {
        Some(peer) => call.run_at_peer(peer, attempt),
        None => call.run(attempt),
    };
    match last {
        // Half a request must not go back to a pool, and a count is of no use on a stream that is to be shut down.
        Err(error) if cancel::is_cancellation(&error) && call.is_on_connection() => Err(error),
        last => transfer.finish(last),
    }
}

route! {
    fn recv(fd: c_int, room: *mut c_void, size: usize, flags: c_int) -> isize {
        // SAFETY: the caller vouches for the buffer.
        unsafe {
            let routed = receive(fd, buffer(room, size), flags, ptr::null_mut(), ptr::null_mut());
            routed.unwrap_or_else(|| recv::real(fd, room, size, flags))
        }
    }

    fn recvfrom(fd: c_int, room: *mut c_void, size: usize, flags: c_int, from: *mut sockaddr, length: *mut socklen_t) -> isize {
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            let routed = receive(fd, buffer(room, size), flags, from, length);
            routed.unwrap_or_else(|| recvfrom::real(fd, room, size, flags, from, length))
        }
    }

    fn recvmsg(fd: c_int, header: *mut msghdr, flags: c_int) -> isize {
        // SAFETY: the caller vouches for the message.
        unsafe { receive_message(fd, header, flags).unwrap_or_else(|| recvmsg::real(fd, header, flags)) }
    }

    fn send(fd: c_int, bytes: *const c_void, size: usize, flags: c_int) -> isize {
        // SAFETY: the caller vouches for the buffer.
        unsafe {
            let Some(call) = begin_send(fd, flags) else { return send::real(fd, bytes, size, flags) };
            call.finish(transmit(&call, &message(&[]), &buffer(bytes, size), flags))
        }
    }

    fn sendto(fd: c_int, bytes: *const c_void, size: usize, flags: c_int, to: *const sockaddr, length: socklen_t) -> isize {
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            let Some(call) = begin_send(fd, flags) else { return sendto::real(fd, bytes, size, flags, to, length) };
            let header = msghdr { msg_name: to.cast_mut().cast(), msg_namelen: length, ..message(&[]) };
            call.finish(transmit(&call, &header, &buffer(bytes, size), flags))
        }
    }

    fn sendmsg(fd: c_int, header: *const msghdr, flags: c_int) -> isize {
        // SAFETY: the caller vouches for the message.
        unsafe {
            if let Some(call) = begin_send(fd, flags)
                && let Some(header) = header.as_ref()
                && let Some(buffers) = buffers(header.msg_iov, header.msg_iovlen)
            {
                return call.finish(transmit(&call, header, buffers, flags));
            }
            sendmsg::real(fd, header, flags)
        }
    }

    // `_FORTIFY_SOURCE` calls these with the true size of the buffer. libc's own report an overflow.

    fn __recv_chk(fd: c_int, room: *mut c_void, size: usize, true_size: usize, flags: c_int) -> isize {
        // SAFETY: the caller vouches for the buffer.
        unsafe { if size <= true_size { recv(fd, room, size, flags) } else { __recv_chk::real(fd, room, size, true_size, flags) } }
    }

    fn __recvfrom_chk(
        fd: c_int,
        room: *mut c_void,
        size: usize,
        true_size: usize,
        flags: c_int,
        from: *mut sockaddr,
        length: *mut socklen_t,
    ) -> isize {
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            match size <= true_size {
                true => recvfrom(fd, room, size, flags, from, length),
                false => __recvfrom_chk::real(fd, room, size, true_size, flags, from, length),
            }
        }
    }
}
