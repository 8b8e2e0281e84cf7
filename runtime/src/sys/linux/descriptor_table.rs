//! Growing the kernel's table of descriptors before a crowd of threads needs it.
//!
//! The table doubles when it is full. In a process with several kernel threads, each doubling waits for an RCU grace
//! period, and so does every call that wants a descriptor meanwhile. In a burst of connections, each of those blocked
//! threads took a spare: up to 80 kernel threads for 5,000 clients, against under 20 with the table grown ahead.

use crate::sys::arch::syscall;
use nix::sys::resource::{Resource, getrlimit};

/// The most descriptors to make room for. Each takes 8 bytes of the kernel's memory.
const MOST_AHEAD: u64 = 1 << 16;

/// Makes room for as many descriptors as the process may open now, up to `MOST_AHEAD`. It opens and closes none.
pub fn grow_descriptor_table() {
    let Ok((limit @ 1.., _)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let (never_open, last) = (i32::MAX as usize, limit.min(MOST_AHEAD) as usize - 1);
    // SAFETY: the call takes no pointers. The kernel grows the table to hold the target, and then fails for want of a
    // source, so a descriptor that has the target's number stays as it is.
    unsafe { syscall(libc::SYS_dup3, [never_open, last, 0]) };
}
