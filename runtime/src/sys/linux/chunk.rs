//! Address space for stacks: one mapping, cut into slots with a guard at the foot of each.
//!
//! `MADV_GUARD_INSTALL` (Linux 6.13) makes a guard without splitting the mapping. With `mprotect` each stack costs two
//! of the 65,530 mappings that a process may have by default.
//!
//! An emulator may report success for either and do nothing. So a guard is trusted only once a read of it has faulted.

use super::platform::Platform;
use super::{calls, procfs, sandbox};
use crate::sys::arch::{LEAST_GUARD, page_size};
use crate::sys::fatal::fatal;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{io, ops::Range};

const MADV_GUARD_INSTALL: i32 = 102;

/// The most slots in a chunk: one for each bit of a word.
pub const MAX_SLOTS: usize = 64;
/// The bytes of stack that a chunk aims to hold.
const CHUNK_BYTES: usize = 128 << 20;
/// Bytes of address space that a new chunk must leave, so that running threads can still allocate.
const HEADROOM: usize = 64 << 20;
/// Mappings that `mprotect` guards leave to the rest of the program, if that is under half the limit.
const SPARE_MAPPINGS: usize = 4096;
/// Slots are whole pages apart, so every thread's hot lines would share a few cache sets. Each slot therefore leaves a
/// different number of bytes unused at its top, below this many.
const STAGGER: usize = 1024;

/// Stacks that `mprotect` guards, in all runtimes.
static PROTECTED: AtomicUsize = AtomicUsize::new(0);

/// A mapping of equal slots. It is never unmapped on drop: a thread may be running on it.
#[derive(Clone, Copy, Default)]
pub struct Chunk {
    start: usize,
    slot_bytes: usize,
    guard_bytes: usize,
    pub slots: usize,
    /// Whether `mprotect` made all the guards at the start. If not, each is made when its slot is first used.
    protected: bool,
}

impl Chunk {
    /// Maps slots for stacks of `stack_bytes`: as many as fit, and at least one. The error names the limit.
    pub fn map(platform: &Platform, stack_bytes: usize) -> io::Result<Self> {
        // The kernel writes a signal frame without probing, so the guard must be too deep for one to step over.
        let guard_bytes = (platform.signal_frame + page_size()).max(LEAST_GUARD);
        let extra = platform.glibc.block_size() + STAGGER + platform.tick_room();
        let slot_bytes = guard_bytes + stack_bytes + extra.next_multiple_of(page_size());
        let mut slots = (CHUNK_BYTES / stack_bytes).clamp(1, MAX_SLOTS);
        let start = loop {
            match calls::map(HEADROOM + slots * slot_bytes) {
                Ok(start) => break start,
                Err(error) if slots == 1 => return Err(explain(&error, stack_bytes)),
                Err(_) => slots /= 2,
            }
        };
        let mut chunk = Self { start: start + HEADROOM, slot_bytes, guard_bytes, slots, protected: false };
        // SAFETY: the mapping is new. Giving back its low end lets the kernel join the next chunk to this one.
        unsafe { calls::unmap(start, HEADROOM) };
        avoid_huge_pages(chunk.start, slots * slot_bytes);
        if platform.mprotect_guards || chunk.install_guard(0).is_err() || !chunk.is_guarded(0) {
            chunk.protect()?;
        }
        Ok(chunk)
    }

    /// Guards every slot now, while the spawner can still be told that mappings have run out. Unmaps on failure.
    fn protect(&mut self) -> io::Result<()> {
        self.protected = true;
        // ORDERING: Relaxed, as the count guards no data.
        let mappings = 2 * (PROTECTED.fetch_add(self.slots, Relaxed) + self.slots);
        let fit = |limit: usize| mappings <= limit - SPARE_MAPPINGS.min(limit / 2);
        let has_room = fit(MAX_MAP_COUNT.load(Relaxed)) || fit(read_max_map_count());
        let error = if !has_room || (0..self.slots).any(|index| self.protect_guard(index).is_err()) {
            out_of_mappings()
        } else if !self.is_guarded(0) {
            io::Error::other("this system ignores requests for a stack's guard page; set SETPARK_THREADS=os")
        } else {
            return Ok(());
        };
        // SAFETY: no slot is in use yet.
        unsafe { self.unmap() };
        Err(error)
    }

    /// Makes sure that slot `index` has its guard.
    pub fn guard(&self, index: usize) -> io::Result<()> {
        // Since the chunk was mapped, the program may have locked its memory, which makes the kernel refuse the advice.
        // It may also have installed a filter that swallows it.
        let is_installed = || self.install_guard(index).is_ok() && (!sandbox::is_filtered() || self.is_guarded(index));
        if !self.protected && is_installed() { Ok(()) } else { self.protect_guard(index) }
    }

    fn is_guarded(&self, index: usize) -> bool {
        calls::would_fault(self.guard_of(index).start)
    }

    fn install_guard(&self, index: usize) -> io::Result<()> {
        // SAFETY: a guard holds nothing.
        unsafe { calls::advise(self.guard_of(index).start, self.guard_bytes, MADV_GUARD_INSTALL) }
    }

    fn protect_guard(&self, index: usize) -> io::Result<()> {
        // SAFETY: a guard holds nothing.
        unsafe { calls::forbid(self.guard_of(index).start, self.guard_bytes) }
    }

    pub fn guard_of(&self, index: usize) -> Range<usize> {
        let start = self.start + index * self.slot_bytes;
        start..start + self.guard_bytes
    }

    /// The address just past slot `index`.
    pub fn top_of(&self, index: usize) -> usize {
        self.start + (index + 1) * self.slot_bytes
    }

    /// The address of `bytes` bytes at the top of slot `index`, above its block.
    pub fn header_of(&self, index: usize, bytes: usize) -> usize {
        self.top_of(index) - (index * 5 * 64) % STAGGER - bytes.next_multiple_of(64)
    }

    /// Gives a slot's pages back to the kernel. It reads as zeroes afterwards.
    ///
    /// # Safety
    /// The slot holds no stack and no block.
    pub unsafe fn discard(&self, index: usize) {
        let (start, top) = (self.guard_of(index).end, self.top_of(index));
        // SAFETY: as the caller promised.
        unsafe {
            // The kernel refuses if the program has locked its memory.
            if calls::advise(start, top - start, libc::MADV_DONTNEED).is_err() {
                (start as *mut u8).write_bytes(0, top - start);
            }
        }
    }

    /// Gives back the page tables of the slots that have a bit in `slots`, by mapping each run of them afresh. A guard
    /// that the advice has made is an entry in such a table, and would otherwise keep it.
    ///
    /// # Safety
    /// These slots have been discarded, and nobody uses them meanwhile.
    pub unsafe fn release(&self, mut slots: u64) {
        while slots != 0 {
            let first = slots.trailing_zeros() as usize;
            let count = (slots >> first).trailing_ones() as usize;
            let (start, length) = (self.guard_of(first).start, count * self.slot_bytes);
            // If the kernel refuses, the old mapping usually stays. But it may leave a hole, which anyone could map.
            // SAFETY: as the caller promised. The advice changes nothing, and fails only over a hole.
            if unsafe {
                calls::map_at(Some(start), length).is_err() && calls::advise(start, length, libc::MADV_NORMAL).is_err()
            } {
                fatal("the kernel ran out of memory while it replaced some idle stacks, and has unmapped them");
            }
            avoid_huge_pages(start, length);
            // These keep the mappings that `protect` counted. `guard` tries again for any that fail.
            (first..first + count).filter(|_| self.protected).for_each(|index| _ = self.protect_guard(index));
            slots &= slots.wrapping_add(1 << first);
        }
    }

    /// # Safety
    /// No slot holds a stack or a block, and none will.
    pub unsafe fn unmap(&self) {
        // SAFETY: as the caller promised.
        unsafe { calls::unmap(self.start, self.slots * self.slot_bytes) };
        if self.protected {
            // ORDERING: Relaxed, as the count guards no data.
            PROTECTED.fetch_sub(self.slots, Relaxed);
        }
    }
}

/// A huge page would make a whole stack resident. Kernels without them refuse the advice.
fn avoid_huge_pages(start: usize, length: usize) {
    // SAFETY: the advice discards nothing.
    let _ = unsafe { calls::advise(start, length, libc::MADV_NOHUGEPAGE) };
}

/// `vm.max_map_count` as it was last read, or zero. ORDERING: Relaxed, as it guards no data.
static MAX_MAP_COUNT: AtomicUsize = AtomicUsize::new(0);

fn read_max_map_count() -> usize {
    const KERNELS_DEFAULT: usize = 65_530;
    let read = || procfs::Text::read(format_args!("/proc/sys/vm/max_map_count"))?.number();
    let last = Some(MAX_MAP_COUNT.load(Relaxed)).filter(|&last| last != 0);
    let limit = procfs::apart(read).flatten().or(last).unwrap_or(KERNELS_DEFAULT);
    MAX_MAP_COUNT.store(limit, Relaxed);
    limit
}

fn exhausted(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}

fn out_of_mappings() -> io::Error {
    let limit = read_max_map_count();
    exhausted(format!(
        "no room for another thread's stack within vm.max_map_count ({limit} mappings); raise it with sysctl. \
         Each stack takes two mappings before Linux 6.13, or with SETPARK_GUARDS=mprotect"
    ))
}

/// Names the limit behind a failed `mmap`.
fn explain(error: &io::Error, stack_bytes: usize) -> io::Error {
    let limit = |resource| getrlimit(resource).ok().and_then(|(soft, _)| (soft != RLIM_INFINITY).then_some(soft >> 10));
    // If even one page is refused, and no limit on bytes explains it, mappings have run out.
    // SAFETY: the page is new, and is not used.
    let cause = if calls::map(page_size()).map(|page| unsafe { calls::unmap(page, page_size()) }).is_err()
        && [Resource::RLIMIT_AS, Resource::RLIMIT_DATA].map(limit) == [None; 2]
    {
        return out_of_mappings();
    } else if let Some(kib) = limit(Resource::RLIMIT_AS) {
        format!("the address space limit (RLIMIT_AS, ulimit -v) of {kib} KiB; raise it")
    } else if let Some(kib) = limit(Resource::RLIMIT_DATA) {
        format!("the memory limit (RLIMIT_DATA, ulimit -d) of {kib} KiB; raise it")
    } else {
        format!("the address space and memory that the kernel will promise ({error}); check vm.overcommit_memory")
    };
    exhausted(format!(
        "no room for another stack of {stack_bytes} bytes within {cause}, or ask for a smaller stack_size"
    ))
}
