//! A `pthread_t` for a thread that glibc does not know.
//!
//! glibc takes a `pthread_t` for the address of its `struct pthread`. A *stand-in* is such a structure, zeroed but for
//! a tid that no kernel hands out. Every glibc function may therefore read and write it, and those that pass the tid
//! to the kernel fail with `ESRCH`.
//!
//! Rejected: a tid of zero, which the kernel takes to mean the caller.

use super::learn::symbol;
use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

/// Bytes of room for a `struct pthread`, which takes 2,368 in glibc 2.36 on x86-64.
const ROOM: usize = 3072;
/// Above the tids of the kernel and of green threads. A CPU clock's id keeps only the low 28 bits of a tid, so those
/// too are above the kernel's, which stay below 2^22.
const TID: i32 = (1 << 29) + (1 << 27);

#[repr(C, align(64))]
pub struct StandIn(UnsafeCell<[i32; ROOM / 4]>);

// SAFETY: only glibc touches it once it is made, as it would any thread's structure.
unsafe impl Sync for StandIn {}

/// Makes stand-ins, and tells them from the structures of other threads.
pub struct StandIns {
    /// The index of the word that holds the tid.
    tid: usize,
}

impl StandIns {
    /// `None` if this glibc does not describe its structure, or has one that is too large.
    pub fn learn() -> Option<Self> {
        let [size, tid] = [symbol(c"_thread_db_sizeof_pthread")?, symbol(c"_thread_db_pthread_tid")?];
        // SAFETY: the first is a `u32`, and the second is three: bits, count and offset.
        let (size, offset) = unsafe { (*(size as *const u32) as usize, (*(tid as *const [u32; 3]))[2] as usize) };
        (size <= ROOM).then_some(Self { tid: offset / 4 })
    }

    pub fn make(&self) -> StandIn {
        let mut words = [0; ROOM / 4];
        words[self.tid] = TID;
        StandIn(words.into())
    }

    /// # Safety
    /// `thread` is a valid `pthread_t`.
    pub unsafe fn contains(&self, thread: libc::pthread_t) -> bool {
        // ORDERING: Relaxed, as a stand-in's tid never changes, and no other thread's ever equals it.
        // SAFETY: a valid `pthread_t` points at a structure with this word.
        thread != 0 && unsafe { AtomicI32::from_ptr((thread as *mut i32).add(self.tid)) }.load(Relaxed) == TID
    }
}
