//! `accept` and `connect`, neither of which has a flag for not blocking.

use super::call::{Call, Mode};
use super::changes::fcntl;
use super::messages::unix_address;
use super::number::Number;
use crate::routing::convert::{errno, set_errno};
use crate::sys::{Direction, Instant, descriptor, route};
use crate::task::Context;
use crate::wait::descriptor as waits;
use libc::{c_int, sockaddr, socklen_t};
use std::io;

/// Begins a call on a socket in blocking mode, and returns it with the flags of its file.
fn begin(fd: c_int, direction: Direction) -> Option<(Call, c_int)> {
    let call = Call::begin(fd, direction)?;
    descriptor::file_flags(fd).ok().filter(|flags| flags & libc::O_NONBLOCK == 0).map(|flags| (call, flags))
}

/// Calls `accept`, on a green thread only once it will not block.
fn accept_with(fd: c_int, accept: impl Fn() -> c_int) -> c_int {
    let Some((call, _)) = begin(fd, Direction::Read).filter(|_| Context::of_libc_caller() == Context::Green) else {
        return accept();
    };
    let deadline = descriptor::socket_timeout(fd, Direction::Read).map_or(Instant::NEVER, Instant::after);
    // The number may have been closed behind our back, and this wait holds no lease that would end.
    waits::confirm(fd, Direction::Read);
    let accepted = call.finish(waits::accept(
        fd,
        deadline,
        || call.is_open(),
        || call.make(Mode::WithoutBlocking, || accept() as isize),
    ));
    Number::of(accepted as c_int).inspect(|number| number.forget_kind());
    accepted as c_int
}

/// Calls `connect` once. Without blocking, the file has `O_NONBLOCK` for the length of the system call.
fn connect_once(call: &Call, mode: Mode, flags: c_int, connect: impl Fn() -> c_int) -> io::Result<usize> {
    // SAFETY: the command takes an integer.
    let set_flags = |flags: c_int| unsafe { fcntl::real(call.fd, libc::F_SETFL, flags as usize) };
    call.make(mode, || {
        if mode == Mode::AsAsked {
            return connect() as isize;
        }
        set_flags(flags | libc::O_NONBLOCK);
        let (result, error) = (connect(), errno());
        set_flags(flags);
        set_errno(error);
        result as isize
    })
}

/// Waits for a connection that has been started. `unfinished` is the error if the socket's timeout passes first.
fn finish_connecting(call: &Call, unfinished: io::Error, connect: impl Fn() -> c_int) -> io::Result<usize> {
    // A second `connect` gives the outcome, and leaves the socket in the state that a blocking one would have.
    let outcome = call.run(|mode| {
        if mode == Mode::WithoutBlocking && call.is_open() {
            descriptor::check_ready(call.fd, Direction::Write)?;
        }
        call.make(mode, || connect() as isize)
    });
    match outcome.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::EAGAIN)) => Err(unfinished),
        Err(Some(libc::EISCONN)) => Ok(0),
        _ => outcome,
    }
}

route! {
    fn accept(fd: c_int, peer: *mut sockaddr, length: *mut socklen_t) -> c_int {
        // SAFETY: the caller vouches for the pointers.
        accept_with(fd, || unsafe { accept::real(fd, peer, length) })
    }

    fn accept4(fd: c_int, peer: *mut sockaddr, length: *mut socklen_t, flags: c_int) -> c_int {
        // SAFETY: the caller vouches for the pointers.
        let accept = || unsafe { accept4::real(fd, peer, length, flags) };
        // The kernel refuses unknown flags before it waits.
        if flags & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) == 0 { accept_with(fd, accept) } else { accept() }
    }

    fn connect(fd: c_int, peer: *const sockaddr, length: socklen_t) -> c_int {
        // SAFETY: the caller vouches for the address.
        let connect = || unsafe { connect::real(fd, peer, length) };
        let waits = || matches!(descriptor::socket_option(fd, libc::SO_TYPE), Some(libc::SOCK_STREAM | libc::SOCK_SEQPACKET));
        let Some((call, flags)) = begin(fd, Direction::Write).filter(|_| waits()) else { return connect() };
        call.number.forget_kind();
        // SAFETY: the caller vouches for the address.
        let result = match unsafe { unix_address(peer, length) } {
            Some(peer) => call.run_at_peer(peer, |mode| connect_once(&call, mode, flags, connect)),
            None => match connect_once(&call, Mode::WithoutBlocking, flags, connect) {
                Err(error) if matches!(error.raw_os_error(), Some(libc::EINPROGRESS | libc::EALREADY)) => {
                    finish_connecting(&call, error, connect)
                }
                result => result,
            },
        };
        call.finish(result) as c_int
    }
}
