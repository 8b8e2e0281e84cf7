//! Making the runtime's kernel threads, and asking the kernel about them.

use super::{procfs, sandbox};
use crate::sys::{arch::syscall, clock};
use std::{ffi::CStr, io, time::Duration};

pub use super::procfs::StateReader;
pub use super::pthread::{boxed, spawn};

/// Names the calling kernel thread for `top` and debuggers.
pub fn set_name(name: &CStr) {
    if sandbox::is_filtered() {
        procfs::write_name(name.to_bytes());
    } else {
        // SAFETY: the name ends in a NUL.
        unsafe { syscall(libc::SYS_prctl, [libc::PR_SET_NAME as usize, name.as_ptr() as usize]) };
    }
}

/// Starts the kernel thread that tells a blocked worker from one that waits for a core.
pub fn start_state_reader() -> io::Result<StateReader> {
    StateReader::start(|| {
        set_name(c"setpark-states");
        prefer_short_turns(true);
    })
}

/// The time that kernel thread `tid` has spent on a core.
pub fn cpu_time(tid: i32) -> Duration {
    // The kernel's encoding of a clock id: the inverted tid, a bit for "one thread", and 2 for the scheduler's count.
    Duration::from_nanos(clock::read((!tid << 3) | 4 | 2).unwrap_or(0))
}

/// How often the calling kernel thread has gone to sleep.
pub fn own_sleeps() -> u64 {
    // SAFETY: all zeroes is a valid value, and it outlives the call.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        syscall(libc::SYS_getrusage, [libc::RUSAGE_THREAD as usize, &raw mut usage as usize]);
        usage.ru_nvcsw as u64
    }
}

/// Asks for short turns on a core, or for the usual ones again. It is a hint, so it is not given under a filter.
///
/// From Linux 6.12 a waking thread with a shorter turn preempts the running one; otherwise it may wait milliseconds.
/// Earlier kernels ignore the request.
pub fn prefer_short_turns(short: bool) {
    const SHORTEST_NS: u64 = 100_000;
    let size = size_of::<libc::sched_attr>();
    if sandbox::is_filtered() {
        return;
    }
    // SAFETY: all zeroes is a valid value, and the kernel touches only `size` bytes of it.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let found = syscall(libc::SYS_sched_getattr, [0, &raw mut attributes as usize, size, 0]) == 0;
        if found && attributes.sched_policy == libc::SCHED_OTHER as u32 {
            attributes.sched_runtime = if short { SHORTEST_NS } else { 0 };
            // Or every thread and process that a green thread starts would inherit the short turns. The flag would also
            // take a negative nice value from them, which matters more.
            if attributes.sched_nice >= 0 {
                attributes.sched_flags |= libc::SCHED_FLAG_RESET_ON_FORK as u64;
            }
            syscall(libc::SYS_sched_setattr, [0, &raw const attributes as usize, 0]);
        }
    }
}
