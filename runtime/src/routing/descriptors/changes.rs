//! The calls that outdate what is known of a descriptor. Any thread may make them, and each is still libc's own.

use super::number::{self, note_change, note_close};
use crate::routing::blocking::give_up_cpu;
use crate::routing::convert::{errno, set_errno};
use crate::sys::{descriptor, route};
use crate::wait::descriptor::forget;
use libc::{FILE, c_int, c_uint, c_ulong, c_void, socklen_t};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether any socket has been given `SO_RCVLOWAT`. ORDERING: Relaxed, as a program orders its own calls.
static LOW_WATER_IN_USE: AtomicBool = AtomicBool::new(false);

/// Whether a blocking read of `fd` waits for more than one byte. A try without blocking would take fewer.
#[inline]
pub fn has_low_water_mark(fd: c_int) -> bool {
    LOW_WATER_IN_USE.load(Relaxed) && descriptor::socket_option(fd, libc::SO_RCVLOWAT) > Some(1)
}

/// Call it before `new` becomes a copy of `old`.
fn note_replacement(old: c_int, new: c_int) {
    // A call that is going to fail closes nothing.
    if old != new && (!number::is_used(new) || descriptor::file_flags(old).is_ok()) {
        note_close(new);
    }
}

/// Has `call` carry out a command of `fcntl`.
fn control(command: c_int, call: impl FnOnce() -> c_int) -> c_int {
    let result = give_up_cpu(matches!(command, libc::F_SETLKW | libc::F_OFD_SETLKW), call);
    if command == libc::F_SETFL {
        note_change();
    }
    result
}

route! {
    fn close(fd: c_int) -> c_int {
        note_close(fd);
        // SAFETY: the caller owns the descriptor.
        unsafe { close::real(fd) }
    }

    fn fclose(file: *mut FILE) -> c_int {
        let before = errno();
        // SAFETY: the caller owns the stream.
        unsafe {
            note_close(libc::fileno(file));
            set_errno(before);
            fclose::real(file)
        }
    }

    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
        if flags == 0 {
            number::known().filter(|&fd| (first..=last).contains(&(fd as c_uint))).for_each(note_close);
        }
        // SAFETY: the caller owns the descriptors.
        unsafe { close_range::real(first, last, flags) }
    }

    fn dup2(old: c_int, new: c_int) -> c_int {
        note_replacement(old, new);
        // SAFETY: the caller owns `new`.
        unsafe { dup2::real(old, new) }
    }

    fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int {
        if flags & !libc::O_CLOEXEC == 0 {
            note_replacement(old, new);
        }
        // SAFETY: the caller owns `new`.
        unsafe { dup3::real(old, new, flags) }
    }

    fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
        // SAFETY: the caller vouches for the argument.
        control(command, || unsafe { fcntl::real(fd, command, argument) })
    }

    fn fcntl64(fd: c_int, command: c_int, argument: usize) -> c_int {
        // SAFETY: the caller vouches for the argument.
        control(command, || unsafe { fcntl64::real(fd, command, argument) })
    }

    fn ioctl(fd: c_int, request: c_ulong, argument: usize) -> c_int {
        // SAFETY: the caller vouches for the argument.
        let result = unsafe { ioctl::real(fd, request, argument) };
        if request == libc::FIONBIO {
            note_change();
        }
        result
    }

    fn setsockopt(fd: c_int, level: c_int, name: c_int, value: *const c_void, length: socklen_t) -> c_int {
        // SAFETY: the caller vouches for the value.
        let result = unsafe { setsockopt::real(fd, level, name, value, length) };
        match (level, name) {
            (libc::SOL_SOCKET, libc::SO_RCVTIMEO | libc::SO_SNDTIMEO) => note_change(),
            (libc::SOL_SOCKET, libc::SO_RCVLOWAT) => LOW_WATER_IN_USE.store(true, Relaxed),
            _ => {}
        }
        result
    }

    fn shutdown(fd: c_int, how: c_int) -> c_int {
        // SAFETY: the call takes no pointer.
        let result = unsafe { shutdown::real(fd, how) };
        // A Unix socket's writers get no event for this, and a datagram socket's later readers have missed theirs.
        forget(fd);
        result
    }
}
