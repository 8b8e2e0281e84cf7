//! Telling the child of a `fork` from its parent. The child has copies of the run queues, and must run nothing in them.
//!
//! Rejected: `pthread_atfork` alone. `_Fork` and `clone` call no handler, and the program's may run before ours.

use super::calls;
use crate::sys::arch::PAGE;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// A whole page that starts as zeroes, and so is anonymous memory that holds nothing else.
#[repr(align(4096))]
struct Flag(AtomicBool);

const _: () = assert!(size_of::<Flag>() == PAGE);

/// ORDERING: SeqCst, so that a futex's waker who finds it clear has changed the word before any green thread looks.
static HAS_WORKERS: Flag = Flag(AtomicBool::new(false));

/// Call it before the first green thread runs.
pub fn note_workers() {
    // SAFETY: the page holds only the flag, which a child needs cleared. If the kernel refuses, `forget_workers` does.
    let _ = unsafe { calls::advise(&raw const HAS_WORKERS as usize, PAGE, libc::MADV_WIPEONFORK) };
    HAS_WORKERS.0.store(true, SeqCst);
}

/// For the child of a `fork`.
pub fn forget_workers() {
    HAS_WORKERS.0.store(false, SeqCst);
}

/// Whether green threads may be running in this process. Signal-safe.
#[inline(always)]
pub fn has_workers() -> bool {
    HAS_WORKERS.0.load(SeqCst)
}
