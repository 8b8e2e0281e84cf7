//! Between libc's forms of errors and times, and ours.

use crate::sys;
use libc::{c_int, c_long, timespec};
use std::time::Duration;

#[inline]
pub fn errno() -> c_int {
    // SAFETY: `errno` is the caller's own.
    unsafe { *libc::__errno_location() }
}

#[inline]
pub fn set_errno(value: c_int) {
    // SAFETY: `errno` is the caller's own.
    unsafe { *libc::__errno_location() = value };
}

/// Turns the kernel's form of result into libc's.
pub fn with_errno(result: c_long) -> c_long {
    if sys::check(result).is_ok() {
        return result;
    }
    set_errno(-result as c_int);
    -1
}

/// The time that `time` gives, unless the kernel would refuse it.
pub fn duration(time: &timespec) -> Option<Duration> {
    let nanos = u32::try_from(time.tv_nsec).ok().filter(|&nanos| nanos < 1_000_000_000)?;
    Some(Duration::new(time.tv_sec.try_into().ok()?, nanos))
}
