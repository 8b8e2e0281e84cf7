//! Where glibc keeps things, as `learn` found them.

use crate::sys::arch::{self, Span, TlsLayout};
use std::ffi::c_void;

/// A block, named by its thread pointer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Block(pub usize);

/// What start-up learnt. Offsets count from the thread pointer; those below it wrap.
pub struct Glibc {
    pub(super) layout: TlsLayout,
    /// The thread pointer's alignment.
    pub(super) align: usize,
    /// The static TLS out to the end of libc's own, which no `dlopen` writes, and the rest of it.
    pub(super) fixed: Span,
    pub(super) late: Span,
    /// Offsets of fields of `struct pthread`.
    pub(super) tid: usize,
    pub(super) list: usize,
    pub(super) specific: usize,
    pub(super) robust_list: usize,
    pub(super) resolver: usize,
    /// The offset of two words: the start and the size of the thread's stack.
    pub(super) stack: usize,
    /// The flags of a thread whose stack glibc did not allocate, and so must never reuse or unmap.
    pub(super) own_stack_marks: [u8; 6],
    pub(super) rseq: Option<Rseq>,
    pub(super) process_id: u32,
    /// The address of glibc's count of kernel threads.
    pub(super) thread_count: usize,
    /// The offset of libc's thread-local pointer to the resolver's state.
    pub(super) resolver_pointer: usize,
    /// Offsets of malloc's cache and arena pointers and getrandom's state, which stay with the worker.
    pub(super) lent: Vec<usize>,
    /// The address of the list of threads on stacks that glibc did not allocate.
    pub(super) thread_list: usize,
    /// The addresses of the owner fields of the loader's recursive locks.
    pub(super) loader_owners: Vec<usize>,
    /// The address of the table of pthread keys.
    pub(super) keys: usize,
    pub(super) allocate_tls: unsafe extern "C" fn(usize) -> *mut c_void,
    pub(super) deallocate_tls: unsafe extern "C" fn(usize, bool),
    pub(super) call_tls_destructors: unsafe extern "C" fn(),
    /// A block that never runs, so always holds fresh TLS.
    pub(super) template: Block,
    /// Whether the thread pointer can be written without a system call.
    pub(super) directly: bool,
}

/// The area in each block through which the kernel tells a thread which core it is on.
#[derive(Clone, Copy)]
pub(super) struct Rseq {
    pub offset: usize,
    /// The size with which glibc registers it.
    pub bytes: u32,
}

impl Rseq {
    pub const LEAST_BYTES: u32 = 32;

    /// The core's number, or a negative one if the area is not registered.
    pub fn core_in(self, block: Block) -> *mut i32 {
        at(block.0, self.offset.wrapping_add(4))
    }
}

/// Keys in each table of a thread's pthread-key values, and the number of tables. An entry is two words.
pub(super) const KEYS_PER_TABLE: usize = 32;
pub(super) const KEY_TABLES: usize = 32;
pub(super) const KEY_ENTRY: usize = 16;

/// The field at `offset` from `base`.
#[inline(always)]
pub(super) fn at<T>(base: usize, offset: usize) -> *mut T {
    base.wrapping_add(offset) as *mut T
}

/// glibc's `struct __res_state`.
#[repr(C, align(8))]
pub(super) struct Resolver {
    _options: [i32; 4],
    pub(super) name_servers: i32,
    _rest: [i32; 137],
}

unsafe extern "C" {
    pub(super) safe fn __res_state() -> *mut Resolver;
    pub(super) fn __res_nclose(state: *mut Resolver);
}

/// Moves the calling kernel thread to the block at `pointer`.
///
/// # Safety
/// As for `arch::set_thread_pointer`.
#[inline(always)]
pub(super) unsafe fn move_to(pointer: usize, directly: bool) {
    // SAFETY: as the caller promised.
    unsafe {
        #[cfg(setpark_tsan)]
        let _moving = crate::sys::sanitizer::Moving::to_block(pointer);
        arch::set_thread_pointer(pointer, directly);
    }
}
