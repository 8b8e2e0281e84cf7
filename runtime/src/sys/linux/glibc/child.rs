//! What glibc needs so that a green thread can carry on as the first thread of the child of a `fork`.

use super::layout::{Block, Glibc};
use crate::sys::arch::{self, syscall};
use crate::sys::linux::signal;
use std::sync::atomic::{AtomicU32, Ordering::AcqRel};

const RSEQ_FLAG_UNREGISTER: usize = 1;

impl Glibc {
    /// Stops the kernel from writing to the calling worker's own block, which no green thread reads.
    ///
    /// A child would inherit the registration. Its glibc takes that block for a dead thread's, and may unmap it.
    pub fn unregister_rseq(&self) {
        let home = Block(arch::thread_pointer());
        // SAFETY: the area is the caller's. glibc reads "not registered" there afterwards, and asks the kernel instead.
        unsafe {
            if let Some(rseq) = self.rseq.filter(|rseq| rseq.core_in(home).read_volatile() >= 0) {
                let (area, signature) = (home.0.wrapping_add(rseq.offset), arch::RSEQ_SIGNATURE as usize);
                syscall(libc::SYS_rseq, [area, rseq.bytes as usize, RSEQ_FLAG_UNREGISTER, signature]);
            }
        }
    }

    /// Ends the calling kernel thread as glibc would, and with it the process if no other thread is left.
    ///
    /// # Safety
    /// The caller was a green thread until a `fork`, and has called `end_thread`.
    pub unsafe fn exit_thread(&self) -> ! {
        // ORDERING: AcqRel, as in glibc, so that the last thread's exit handlers see what all the others did.
        // SAFETY: the address is that of glibc's count, which it set to 1 in the child and changes only atomically.
        if unsafe { AtomicU32::from_ptr(self.thread_count as *mut u32) }.fetch_sub(1, AcqRel) == 1 {
            std::process::exit(0);
        }
        signal::change_blocked(libc::SIG_SETMASK, !signal::only(signal::SETXID));
        loop {
            // SAFETY: the thread has run its destructors, and nothing will free the stack that it leaves.
            unsafe { syscall(libc::SYS_exit, [0]) };
        }
    }
}
