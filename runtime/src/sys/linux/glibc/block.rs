//! The life of a block: made, then started, switched, ended and reset for each thread, and at last freed.
//!
//! Invariant: a block is on glibc's list of threads from `make` to `free`. `dlopen` writes new TLS into every listed
//! block and `dlclose` waits for each, so its pages must stay mapped all that time. Only the trial block of
//! `learn` leaves early.

use super::identity::tid_of;
use super::layout::{__res_nclose, Block, Glibc, KEY_ENTRY, KEY_TABLES, KEYS_PER_TABLE, Resolver, at, move_to};
use crate::sys::arch;
use crate::sys::arch::TlsLayout;
use crate::sys::clock::Instant;
use crate::sys::linux::calls;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{ffi::c_void, marker::PhantomData, ops::Range, ptr, slice, sync::atomic::AtomicU32};

/// The place of one thread-local, which is the same in every block.
pub struct TlsOffset<T>(usize, PhantomData<T>);

impl<T> TlsOffset<T> {
    /// The copy that `block` has.
    #[inline(always)]
    pub fn in_block(&self, block: Block) -> *const T {
        at(block.0, self.0)
    }
}

/// POSIX's number of passes over the key destructors, each of which may set keys again.
const DESTRUCTOR_ROUNDS: usize = 4;

impl Glibc {
    /// The most bytes that a block takes, with its alignment.
    pub fn block_size(&self) -> usize {
        self.layout.above + self.layout.below + self.align
    }

    /// The lowest address of `block`.
    pub fn bottom(&self, block: Block) -> usize {
        block.0 - self.layout.below
    }

    /// What `pthread_self` returns on `block`.
    pub fn pthread_of(&self, block: Block) -> libc::pthread_t {
        block.0.wrapping_add(self.layout.pthread.offset) as libc::pthread_t
    }

    /// Where every block keeps its copy of `mine`, which is one of the caller's thread-locals in this crate.
    pub fn offset_of<T>(&self, mine: &T) -> TlsOffset<T> {
        TlsOffset(ptr::from_ref(mine).addr().wrapping_sub(arch::thread_pointer()), PhantomData)
    }

    /// Runs `f` under the lock of glibc's thread lists: 0 is free, 1 held, and 2 held with waiters. May block.
    pub(super) fn with_list_lock<R>(&self, f: impl FnOnce(&AtomicU32) -> R) -> R {
        // SAFETY: the lock follows two list heads and two words in the loader's data, which `learn` checks.
        let lock = unsafe { &*at::<AtomicU32>(self.thread_list, 48) };
        // ORDERING: Acquire and Release pair with glibc's own on this lock, and carry the lists.
        if lock.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
            while lock.swap(2, Acquire) != 0 {
                calls::futex_wait(lock, 2, Instant::NEVER);
            }
        }
        let result = f(lock);
        if lock.swap(0, Release) == 2 {
            calls::futex_wake(lock);
        }
        result
    }

    /// Builds a block at the top of `stack`, or fails for want of memory. Allocates and takes loader locks, so it may block.
    ///
    /// # Safety
    /// The top `block_size` bytes are zeroed and stay mapped until `free`. No live block has this `number`. The
    /// caller is not a green thread.
    pub unsafe fn make(&self, stack: Range<usize>, number: u32) -> Option<Block> {
        let (caller, new) = (arch::thread_pointer(), (stack.end - self.layout.above) & !(self.align - 1));
        // SAFETY: `learn` checked that each offset lies in the block. The list changes only under its lock.
        unsafe {
            TlsLayout::SELF_POINTERS.iter().for_each(|&offset| *at(new, offset) = new);
            TlsLayout::INHERITED.iter().for_each(|&offset| *at::<usize>(new, offset) = *at(caller, offset));
            *at(self.pthread_of(Block(new)) as usize, TlsLayout::MULTIPLE_THREADS) = 1i32;
            *at(new, self.tid) = tid_of(self.process_id, number);
            // glibc keeps its `alloca`s to a quarter of this.
            *at(new, self.stack) = [stack.start, stack.len()];
            *self.stack_marks(Block(new)) = self.own_stack_marks;
            *at(new, self.specific) = new.wrapping_add(self.specific) - KEYS_PER_TABLE * KEY_ENTRY;
            *at::<usize>(new, self.robust_list + 8) = *at(caller, self.robust_list + 8);
            if let Some(rseq) = self.rseq {
                // "Registration failed", so that `sched_getcpu` asks the kernel.
                *rseq.core_in(Block(new)) = -2;
            }
            // Listed first, or a `dlopen` between the two steps would miss the block.
            let (node, head) = (new.wrapping_add(self.list), self.thread_list);
            self.with_list_lock(|_| {
                let first = *at::<usize>(head, 0);
                *at(node, 0) = [first, head];
                *at(first, 8) = node;
                *at(head, 0) = node;
            });
            if (self.allocate_tls)(new).is_null() {
                self.unlist(Block(new));
                return None;
            }
        }
        Some(Block(new))
    }

    /// # Safety
    /// The block is listed.
    pub(super) unsafe fn unlist(&self, block: Block) {
        // SAFETY: a listed node's neighbours are valid while the lock is held.
        self.with_list_lock(|_| unsafe {
            let [next, previous] = *at::<[usize; 2]>(block.0, self.list);
            *at(next, 8) = previous;
            *at(previous, 0) = next;
        });
    }

    /// Moves the calling kernel thread from one block to another.
    ///
    /// malloc's cache goes along, or each thread would grow one of its own. The words are swapped, since the child of
    /// a `fork` trips over stale copies.
    ///
    /// # Safety
    /// The caller is on `from`, outside libc. No other kernel thread is on `to`. See also `set_thread_pointer`.
    #[inline(always)]
    pub unsafe fn switch(&self, from: Block, to: Block) {
        // SAFETY: both blocks are the caller's alone.
        unsafe {
            for &word in &self.lent {
                ptr::swap(at::<usize>(from.0, word), at(to.0, word));
            }
            move_to(to.0, self.directly);
        }
    }

    /// Whether the caller is in a constructor, IFUNC resolver or callback that the loader runs under one of its locks.
    pub fn caller_holds_loader_lock(&self) -> bool {
        // SAFETY: these are aligned words of the loader's data and of the caller's block. Only the caller can make an
        // owner field equal to its own tid, or stop it being so.
        unsafe {
            let tid = *at::<i32>(arch::thread_pointer(), self.tid);
            self.loader_owners.iter().any(|&owner| at::<i32>(owner, 0).read_volatile() == tid)
        }
    }

    /// What glibc does first on a new thread.
    ///
    /// # Safety
    /// The caller is a green thread that has just started.
    pub unsafe fn start_thread(&self) {
        const GLOBAL_LOCALE: libc::locale_t = usize::MAX as _;
        let block = arch::thread_pointer();
        // SAFETY: the block is the caller's own.
        unsafe {
            // An empty list of robust mutexes points at itself, both ways.
            *at(block, self.robust_list - 8) = [block.wrapping_add(self.robust_list); 2];
            // All threads would otherwise share the main thread's resolver.
            *at(block, self.resolver_pointer) = block.wrapping_add(self.resolver);
            libc::uselocale(GLOBAL_LOCALE);
        }
    }

    /// What glibc does last on a thread. It runs the program's destructors, so it is called unmasked and may park.
    ///
    /// # Safety
    /// The caller is a green thread that will run no more of the program's code.
    pub unsafe fn end_thread(&self) {
        let block = arch::thread_pointer();
        // SAFETY: the block is the caller's own, and nothing will use its thread-locals again.
        unsafe {
            (self.call_tls_destructors)();
            for round in 0..=DESTRUCTOR_ROUNDS {
                if !self.keys_in_use(Block(block)).replace(false) {
                    break;
                }
                self.clear_keys(block, round < DESTRUCTOR_ROUNDS);
            }
            // The call after the one that returns a message frees it.
            while !libc::dlerror().is_null() {}
            let resolver = at::<Resolver>(block, self.resolver);
            if (*resolver).name_servers != 0 {
                __res_nclose(resolver);
                resolver.write_bytes(0, 1);
            }
        }
    }

    /// The flag that `pthread_setspecific` raises.
    pub(super) fn keys_in_use(&self, block: Block) -> *mut bool {
        at(block.0, self.specific + 8 * KEY_TABLES)
    }

    /// The flags after that one. They have changed in type between versions, so we copy them without reading them.
    pub(super) fn stack_marks(&self, block: Block) -> *mut [u8; 6] {
        at(block.0, self.specific + 8 * KEY_TABLES + 2)
    }

    /// Clears each pthread key of the caller, and calls its destructor if `destroy`.
    ///
    /// # Safety
    /// `block` is the caller's.
    unsafe fn clear_keys(&self, block: usize, destroy: bool) {
        type Destructor = Option<unsafe extern "C" fn(*mut c_void)>;
        for table_index in 0..KEY_TABLES {
            // SAFETY: a table is null or has `KEYS_PER_TABLE` entries, each a sequence number and a value. glibc's
            // table of keys has the same shape, with destructors for values.
            unsafe {
                let table = *at::<usize>(block, self.specific + 8 * table_index);
                for index in (0..KEYS_PER_TABLE).take_while(|_| table != 0) {
                    let slot = at::<usize>(table, KEY_ENTRY * index + 8);
                    if *slot == 0 {
                        continue;
                    }
                    let key = table_index * KEYS_PER_TABLE + index;
                    // Null if the key has been deleted since the value was set.
                    let value = libc::pthread_getspecific(key as libc::pthread_key_t);
                    *slot = 0;
                    let destructor = *at::<Destructor>(self.keys, KEY_ENTRY * key + 8);
                    if let Some(destructor) = destructor.filter(|_| destroy && !value.is_null()) {
                        destructor(value);
                    }
                }
            }
        }
    }

    /// Makes a used block's TLS fresh by copying, unless the thread used a late-loaded library's. Takes no lock.
    ///
    /// # Safety
    /// The block's thread has ended, and no kernel thread is on it.
    #[inline]
    pub unsafe fn reset_quickly(&self, block: Block) -> bool {
        // SAFETY: the vector has its length in the entry before its first, and each entry's second word is memory to
        // free. A `dlopen` that writes the late part meanwhile either makes the two differ or writes both itself.
        unsafe {
            let vector = *at::<*const [usize; 2]>(block.0, TlsLayout::DTV);
            let modules = slice::from_raw_parts(vector.add(1), (*vector.sub(1))[0]);
            let late = |block: Block| at::<c_void>(block.0, self.late.offset);
            if modules.iter().fold(0, |owned, module| owned | module[1]) != 0
                || libc::memcmp(late(block), late(self.template), self.late.len) != 0
            {
                return false;
            }
            let fixed = |block: Block| at::<u8>(block.0, self.fixed.offset);
            ptr::copy_nonoverlapping(fixed(self.template), fixed(block), self.fixed.len);
        }
        true
    }

    /// Undoes `make`, after which the memory may be unmapped. May block.
    ///
    /// # Safety
    /// As for `reset_quickly`, and the caller is not a green thread.
    pub unsafe fn free(&self, block: Block) {
        // SAFETY: the block is listed. Its first key table is part of it, and each other is null or from `calloc`.
        unsafe {
            self.unlist(block);
            (1..KEY_TABLES).for_each(|table| libc::free(*at(block.0, self.specific + 8 * table)));
            (self.deallocate_tls)(block.0, false);
        }
    }

    /// Makes any used block's TLS fresh, unless memory has run out. Allocates and takes loader locks.
    ///
    /// # Safety
    /// As for `free`. After a failure the caller may only call `renew` again.
    pub unsafe fn renew(&self, block: Block) -> bool {
        // SAFETY: nothing uses the old TLS, and its vector is freed once.
        unsafe {
            let vector = at::<usize>(block.0, TlsLayout::DTV);
            if *vector != 0 {
                (self.deallocate_tls)(block.0, false);
                *vector = 0;
            }
            !(self.allocate_tls)(block.0).is_null()
        }
    }
}
