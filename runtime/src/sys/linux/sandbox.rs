//! Whether a seccomp filter is watching. One may kill the process for any call, and cannot be asked which it allows.
//!
//! So under a filter the runtime makes only the calls that `docs/processes.md` lists, and does without its hints.

use crate::sys::arch::syscall;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// ORDERING: Relaxed, as it guards no data, and is set before the threads that read it are made.
static FILTERED_AT_START: AtomicBool = AtomicBool::new(false);

/// Looks for a filter with no call that one would forbid. It opens a file, so only start-up calls it.
pub fn look_at_start() {
    // Without `/proc` there is no safe way to ask, so assume the worst.
    let Ok(status) = std::fs::read("/proc/thread-self/status") else { return FILTERED_AT_START.store(true, Relaxed) };
    let mode = status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"Seccomp:"));
    FILTERED_AT_START.fetch_or(mode.is_some_and(|mode| mode.trim_ascii() != b"0"), Relaxed);
}

/// Whether the calling kernel thread is, or may be, under a filter. Signal-safe.
pub fn is_filtered() -> bool {
    // A program may install a filter at any time. A kernel without seccomp answers `EINVAL`.
    // SAFETY: the request takes no other argument.
    let ask = || unsafe { syscall(libc::SYS_prctl, [libc::PR_GET_SECCOMP as usize]) } as i32;
    FILTERED_AT_START.load(Relaxed) || ![0, -libc::EINVAL].contains(&ask())
}
