//! Telling the child of a `fork` from its parent. The child has copies of the run queues, and must run nothing in them.
//!
//! What holds for one process only is kept in a page that the kernel zeroes in every child. So the answers here are
//! right from the child's first instruction, whichever call made it.
//!
//! Rejected: `pthread_atfork` alone. `_Fork` and `clone` call no handler, and the program's may run before ours.

use super::calls;
use crate::sys::arch::{WholePage, page_size};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

// ORDERING: SeqCst throughout. A futex's waker who finds `has_workers` false has then changed the futex's word before
// any green thread looks at it. The rest is off the fast paths, where a load costs no more than a relaxed one.

struct Wiped {
    /// This process's number, or zero until somebody asks for it.
    process: AtomicU64,
    has_workers: AtomicBool,
}

/// The page starts as zeroes, and so is anonymous memory, as `MADV_WIPEONFORK` needs.
static WIPED: WholePage<Wiped> = WholePage(Wiped { process: AtomicU64::new(0), has_workers: AtomicBool::new(false) });

/// A child inherits these two: the last number given to a process, and that of the first to start a runtime, or zero.
static LAST_NUMBER: AtomicU64 = AtomicU64::new(0);
static STARTER: AtomicU64 = AtomicU64::new(0);

/// Names a process, and differs from the name of each of its ancestors. Unlike a pid, it is never reused. It is not 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(pub u64);

impl Process {
    /// The calling process. Signal-safe, once this process or an ancestor has called it.
    #[inline]
    pub fn current() -> Self {
        match WIPED.0.process.load(SeqCst) {
            0 => Self::current_slow(),
            number => Self(number),
        }
    }

    #[cold]
    fn current_slow() -> Self {
        /// An emulator may accept the advice and ignore it.
        extern "C" fn wipe() {
            WIPED.0.process.store(0, SeqCst);
            WIPED.0.has_workers.store(false, SeqCst);
        }
        let number = LAST_NUMBER.fetch_add(1, SeqCst) + 1;
        // SAFETY: the page holds only what a child needs zeroed, and the handler only stores to it.
        unsafe {
            let _ = calls::advise(&raw const WIPED as usize, page_size(), libc::MADV_WIPEONFORK);
            if number == 1 {
                libc::pthread_atfork(None, None, Some(wipe));
            }
        }
        Self(WIPED.0.process.compare_exchange(0, number, SeqCst, SeqCst).err().unwrap_or(number))
    }
}

/// Call it before any other step of a start. False if an ancestor began one, and so this process gets only OS threads.
///
/// That start need not have finished: the child would wait for ever on any lock that it held at the `fork`.
pub fn begin_start() -> bool {
    let Process(caller) = Process::current();
    STARTER.compare_exchange(0, caller, SeqCst, SeqCst).err().is_none_or(|starter| starter == caller)
}

/// Call it before the first green thread runs.
pub fn note_workers() {
    WIPED.0.has_workers.store(true, SeqCst);
}

/// Whether green threads may be running in this process. Signal-safe.
#[inline(always)]
pub fn has_workers() -> bool {
    WIPED.0.has_workers.load(SeqCst)
}
