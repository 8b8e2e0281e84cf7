//! The runtime's own system calls. All are signal-safe, leave `errno` alone and bypass routing.

use crate::sys::arch::syscall;
use crate::sys::clock::{Instant, timespec};
use crate::sys::sanitizer;
use std::sync::atomic::AtomicU32;
use std::{ffi::c_long, io, ptr, time::Duration};

/// Turns a raw result into an error without allocating.
pub fn check(result: c_long) -> io::Result<usize> {
    if (-4095..0).contains(&result) { Err(io::Error::from_raw_os_error(-result as i32)) } else { Ok(result as usize) }
}

/// Sleeps in the kernel while `word` holds `expected`. It may return early. False means that the deadline passed.
pub fn futex_wait(word: &AtomicU32, expected: u32, deadline: Instant) -> bool {
    let time = timespec(Duration::from_nanos(deadline.0));
    let time = if deadline == Instant::NEVER { ptr::null() } else { &raw const time };
    let operation = (libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG) as usize;
    let arguments = [word.as_ptr() as usize, operation, expected as usize, time as usize, 0, u32::MAX as usize];
    // SAFETY: the word and the time outlive the call.
    unsafe { syscall(libc::SYS_futex, arguments) != -c_long::from(libc::ETIMEDOUT) }
}

/// Wakes every sleeper on `word`, which may have been freed: any futex user must bear a stray wake.
pub fn futex_wake(word: *const AtomicU32) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: a private wake uses the address only as a key.
    unsafe { syscall(libc::SYS_futex, [word as usize, operation, i32::MAX as usize]) };
}

/// Offers this core to another kernel thread.
pub fn yield_core() {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_sched_yield, []) };
}

/// Sleeps for as short a time as the kernel will: about 50 µs.
pub fn doze() {
    let time = timespec(Duration::from_micros(1));
    // SAFETY: `time` outlives the call, and the remainder may be null.
    unsafe { syscall(libc::SYS_nanosleep, [&raw const time as usize, 0]) };
}

/// The calling kernel thread's id.
pub fn kernel_tid() -> i32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_gettid, []) as i32 }
}

/// Whether reading the aligned word at `address` would fault. The word is zero if it can be read.
pub fn would_fault(address: usize) -> bool {
    let operation = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the kernel only reads the word, and returns at once as it is not 1.
    unsafe { syscall(libc::SYS_futex, [address, operation, 1, 0]) == -c_long::from(libc::EFAULT) }
}

/// Maps zeroed memory that costs nothing until it is touched.
pub fn map(length: usize) -> io::Result<usize> {
    // SAFETY: a new mapping, at an address that the kernel picks, disturbs nothing.
    unsafe { map_at(None, length) }
}

/// As `map`, but if there is a `start` the new mapping takes the place of what was there.
///
/// # Safety
/// If so, the range came from `map` and holds nothing.
pub unsafe fn map_at(start: Option<usize>, length: usize) -> io::Result<usize> {
    let (access, place) = ((libc::PROT_READ | libc::PROT_WRITE) as usize, start.map_or(0, |_| libc::MAP_FIXED));
    let kind = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK | place) as usize;
    // SAFETY: as the caller promised. The mapping is then new.
    unsafe {
        let start = check(syscall(libc::SYS_mmap, [start.unwrap_or(0), length, access, kind, usize::MAX, 0]))?;
        sanitizer::forget(start..start + length);
        Ok(start)
    }
}

/// # Safety
/// The range came from `map`, and nothing uses it any more.
pub unsafe fn unmap(start: usize, length: usize) {
    // SAFETY: as the caller promised.
    unsafe { syscall(libc::SYS_munmap, [start, length]) };
}

/// Makes every access to a range fault.
///
/// # Safety
/// The range came from `map`, and holds nothing.
pub unsafe fn forbid(start: usize, length: usize) -> io::Result<()> {
    // SAFETY: as the caller promised.
    check(unsafe { syscall(libc::SYS_mprotect, [start, length, libc::PROT_NONE as usize]) }).map(drop)
}

/// # Safety
/// The range came from `map`, and nothing needs any contents that the advice discards.
pub unsafe fn advise(start: usize, length: usize, advice: i32) -> io::Result<()> {
    // SAFETY: as the caller promised.
    check(unsafe { syscall(libc::SYS_madvise, [start, length, advice as usize]) }).map(drop)
}
