//! Questions about a descriptor. They pass by routing, leave `errno` alone and are signal-safe.

use super::calls::check;
use crate::sys::{Direction, arch::syscall};
use std::ffi::{c_int, c_short};
use std::{io, mem, os::fd::RawFd, time::Duration};

/// The kinds of file that wait in different ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    /// A socket of any family.
    Socket,
    /// A pipe, with or without a name.
    Pipe,
    /// A file, folder or disk, which always counts as ready however long it takes.
    Storage,
    /// A terminal, another device, an eventfd and the like.
    Other,
}

/// What kind of file `fd` names, and its device and inode.
pub fn identify(fd: RawFd) -> io::Result<(FileKind, [u64; 2])> {
    // SAFETY: all zeroes is a valid status, and it outlives the call.
    let status = unsafe {
        let mut status: libc::stat = mem::zeroed();
        check(syscall(libc::SYS_fstat, [fd as usize, &raw mut status as usize]))?;
        status
    };
    let kind = match status.st_mode & libc::S_IFMT {
        libc::S_IFSOCK => FileKind::Socket,
        libc::S_IFIFO => FileKind::Pipe,
        libc::S_IFREG | libc::S_IFDIR | libc::S_IFBLK => FileKind::Storage,
        _ => FileKind::Other,
    };
    Ok((kind, [status.st_dev, status.st_ino]))
}

/// Which of `events` hold now, with any error or hang-up.
pub fn poll_now(fd: RawFd, events: c_short) -> io::Result<c_short> {
    let mut request = libc::pollfd { fd, events, revents: 0 };
    loop {
        let mut no_time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: there is one request, and both it and the time outlive the call.
        match check(unsafe { syscall(libc::SYS_ppoll, [&raw mut request as usize, 1, &raw mut no_time as usize, 0]) }) {
            Err(error) if error.raw_os_error() == Some(libc::EINTR) => {}
            result => return result.map(|_| request.revents),
        }
    }
}

/// The error of a call that would have to wait.
pub fn would_block() -> io::Error {
    io::Error::from_raw_os_error(libc::EAGAIN)
}

/// The event that `poll` reports when a descriptor is ready in `direction`.
pub fn poll_event(direction: Direction) -> c_short {
    if direction == Direction::Read { libc::POLLIN } else { libc::POLLOUT }
}

/// Fails with `WouldBlock` unless a call in `direction` would return at once.
pub fn check_ready(fd: RawFd, direction: Direction) -> io::Result<()> {
    if poll_now(fd, poll_event(direction))? == 0 { Err(would_block()) } else { Ok(()) }
}

/// Whether a socket has been shut down for reading.
pub fn input_has_ended(fd: RawFd) -> bool {
    poll_now(fd, libc::POLLRDHUP).is_ok_and(|events| events & libc::POLLRDHUP != 0)
}

/// The flags of the open file, such as `O_NONBLOCK`.
pub fn file_flags(fd: RawFd) -> io::Result<c_int> {
    // SAFETY: the call takes no pointer.
    check(unsafe { syscall(libc::SYS_fcntl, [fd as usize, libc::F_GETFL as usize]) }).map(|flags| flags as c_int)
}

/// An option of a socket whose value is one integer, such as `SO_TYPE`. `None` if `fd` is not a socket.
pub fn socket_option(fd: RawFd, name: c_int) -> Option<c_int> {
    read_option::<c_int, 1>(fd, name).map(|[value]| value)
}

/// A socket's `SO_RCVTIMEO` or `SO_SNDTIMEO`. `None` if it has none, or if `fd` is not a socket.
pub fn socket_timeout(fd: RawFd, direction: Direction) -> Option<Duration> {
    let name = if direction == Direction::Read { libc::SO_RCVTIMEO } else { libc::SO_SNDTIMEO };
    let [seconds, micros] = read_option::<u64, 2>(fd, name)?;
    Some(Duration::from_secs(seconds).saturating_add(Duration::from_micros(micros))).filter(|time| !time.is_zero())
}

fn read_option<T: Copy + Default + Into<i128>, const N: usize>(fd: RawFd, name: c_int) -> Option<[T; N]> {
    let (mut value, mut length) = ([T::default(); N], size_of::<[T; N]>() as libc::socklen_t);
    let (level, value_at, length_at) = (libc::SOL_SOCKET as usize, &raw mut value as usize, &raw mut length as usize);
    // SAFETY: the value has room for `length` bytes, and is made of integers.
    check(unsafe { syscall(libc::SYS_getsockopt, [fd as usize, level, name as usize, value_at, length_at]) }).ok()?;
    Some(value)
}

/// The length of the address that a socket is connected to. `None` if it is not connected.
pub fn peer_address_length(fd: RawFd) -> Option<usize> {
    let (mut address, mut length) = (0u8, 0 as libc::socklen_t);
    let arguments = [fd as usize, &raw mut address as usize, &raw mut length as usize];
    // SAFETY: both outlive the call, which writes no more of the address than `length` allows.
    check(unsafe { syscall(libc::SYS_getpeername, arguments) }).ok().map(|_| length as usize)
}
