//! A glibc thread block for each green thread. All reliance on glibc's private symbols is in this module.
//!
//! A *block* is glibc's `struct pthread`, from the thread pointer up, and the static TLS below it. With one of its
//! own a green thread has its own `thread_local!`s, `errno`, panic count and pthread keys.
//!
//! `learn` measures the running glibc and checks every assumption; `block` acts on what it found.
//!
//! Rejected: sharing the worker's TLS. A thread preempted inside `LocalKey::with` would share its borrow with the
//! next, and could carry it to another CPU.

mod block;
mod learn;
mod setxid;

pub use block::Block;
pub use learn::symbol;
#[cfg(feature = "routing")]
pub use learn::symbol_after_ours;

use std::ffi::c_void;

/// What start-up learnt. Offsets count from the thread pointer; those below it wrap.
pub struct Glibc {
    /// Bytes of a block from the thread pointer up, bytes below it, and the pointer's alignment.
    above: usize,
    below: usize,
    align: usize,
    /// Bytes from the thread pointer down to the end of libc's own TLS. No `dlopen` writes these.
    fixed: usize,
    /// Offsets of fields of `struct pthread`.
    tid: usize,
    list: usize,
    specific: usize,
    robust_list: usize,
    resolver: usize,
    rseq: Option<usize>,
    /// Offsets of thread-locals: libc's pointer to the resolver's state, and our `Local`.
    resolver_pointer: usize,
    local: usize,
    /// Offsets of malloc's cache and arena pointers and getrandom's state, which stay with the worker.
    lent: Vec<usize>,
    /// The address of the list of threads on stacks that glibc did not allocate.
    thread_list: usize,
    /// The addresses of the owner fields of the loader's recursive locks.
    loader_owners: Vec<usize>,
    /// The address of the table of pthread keys.
    keys: usize,
    allocate_tls: unsafe extern "C" fn(usize) -> *mut c_void,
    deallocate_tls: unsafe extern "C" fn(usize, bool),
    call_tls_destructors: unsafe extern "C" fn(),
    /// A block that never runs, so always holds fresh TLS.
    template: Block,
    /// Whether the thread pointer can be written without a system call.
    fsgsbase: bool,
}

/// Keys in each table of a thread's pthread-key values, and the number of tables. An entry is two words.
const KEYS_PER_TABLE: usize = 32;
const KEY_TABLES: usize = 32;
const KEY_ENTRY: usize = 16;

/// The lowest tid that a block is given. The kernel's stay below 2^22.
const FIRST_TID: i32 = 1 << 23;

/// The field at `offset` from `base`.
#[inline(always)]
fn at<T>(base: usize, offset: usize) -> *mut T {
    base.wrapping_add(offset) as *mut T
}

/// glibc's `struct __res_state`.
#[repr(C, align(8))]
struct Resolver {
    _options: [i32; 4],
    name_servers: i32,
    _rest: [i32; 137],
}

unsafe extern "C" {
    safe fn __res_state() -> *mut Resolver;
    fn __res_nclose(state: *mut Resolver);
}
