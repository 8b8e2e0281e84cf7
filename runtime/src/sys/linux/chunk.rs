//! Address space for stacks: one mapping, cut into slots with a guard at the foot of each.
//!
//! `MADV_GUARD_INSTALL` (Linux 6.13) makes a guard without splitting the mapping. With `mprotect` each stack costs two
//! of the 65,530 mappings that a process may have by default.

use super::calls;
use super::platform::Platform;
use crate::sys::arch::{LEAST_GUARD, page_size, syscall};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io, ops::Range};

const MADV_GUARD_INSTALL: i32 = 102;

/// The most slots in a chunk: one for each bit of a word.
pub const MAX_SLOTS: usize = 64;
/// The bytes of stack that a chunk aims to hold.
const CHUNK_BYTES: usize = 128 << 20;
/// Bytes of address space that a new chunk must leave, so that running threads can still allocate.
const HEADROOM: usize = 64 << 20;
/// Mappings that `mprotect` guards leave to the rest of the program, if that is under half the limit.
const SPARE_MAPPINGS: usize = 4096;
/// Bytes between the stack and the block that vary from slot to slot; see `Stack::create`.
pub const STAGGER: usize = 1024;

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
        unsafe {
            calls::unmap(start, HEADROOM);
            // A huge page would make a whole stack resident. Kernels without them refuse the advice.
            let _ = calls::advise(chunk.start, slots * slot_bytes, libc::MADV_NOHUGEPAGE);
        }
        if platform.mprotect_guards || chunk.install_guard(0).is_err() {
            chunk.protect()?;
        }
        Ok(chunk)
    }

    /// Guards every slot now, while the spawner can still be told that mappings have run out. Unmaps on failure.
    fn protect(&mut self) -> io::Result<()> {
        let limit = max_map_count();
        self.protected = true;
        // ORDERING: Relaxed, as the count guards no data.
        let mappings = 2 * (PROTECTED.fetch_add(self.slots, Relaxed) + self.slots);
        let protect = |index| self.protect_guard(index).is_ok();
        if mappings <= limit - SPARE_MAPPINGS.min(limit / 2) && (0..self.slots).all(protect) {
            return Ok(());
        }
        // SAFETY: no slot is in use yet.
        unsafe { self.unmap() };
        Err(out_of_mappings(limit))
    }

    /// Makes sure that slot `index` has its guard.
    pub fn guard(&self, index: usize) -> io::Result<()> {
        if self.protected {
            return Ok(());
        }
        // The kernel refuses the advice if the program has locked its memory since the chunk was mapped.
        self.install_guard(index).or_else(|_| self.protect_guard(index))
    }

    fn install_guard(&self, index: usize) -> io::Result<()> {
        // SAFETY: a guard holds nothing.
        unsafe { calls::advise(self.guard_of(index).start, self.guard_bytes, MADV_GUARD_INSTALL) }
    }

    fn protect_guard(&self, index: usize) -> io::Result<()> {
        let arguments = [self.guard_of(index).start, self.guard_bytes, libc::PROT_NONE as usize];
        // SAFETY: a guard holds nothing.
        calls::check(unsafe { syscall(libc::SYS_mprotect, arguments) }).map(drop)
    }

    pub fn guard_of(&self, index: usize) -> Range<usize> {
        let start = self.start + index * self.slot_bytes;
        start..start + self.guard_bytes
    }

    /// The address just past slot `index`.
    pub fn top_of(&self, index: usize) -> usize {
        self.start + (index + 1) * self.slot_bytes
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

fn max_map_count() -> usize {
    fs::read_to_string("/proc/sys/vm/max_map_count").ok().and_then(|text| text.trim().parse().ok()).unwrap_or(65_530)
}

fn exhausted(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}

fn out_of_mappings(limit: usize) -> io::Error {
    exhausted(format!(
        "no room for another thread's stack within vm.max_map_count ({limit} mappings); raise it with sysctl. \
         Each stack takes two mappings before Linux 6.13, or with SETPARK_GUARDS=mprotect"
    ))
}

/// Names the limit behind a failed `mmap`.
fn explain(error: &io::Error, stack_bytes: usize) -> io::Error {
    let limit = |resource| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: `limit` is writable.
        unsafe { libc::getrlimit(resource, &mut limit) };
        (limit.rlim_cur != libc::RLIM_INFINITY).then_some(limit.rlim_cur >> 10)
    };
    let mappings = || fs::read("/proc/self/maps").map_or(0, |maps| maps.iter().filter(|&&byte| byte == b'\n').count());
    let cause = if mappings() + 2 >= max_map_count() {
        return out_of_mappings(max_map_count());
    } else if let Some(kib) = limit(libc::RLIMIT_AS) {
        format!("the address space limit (RLIMIT_AS, ulimit -v) of {kib} KiB; raise it")
    } else if let Some(kib) = limit(libc::RLIMIT_DATA) {
        format!("the memory limit (RLIMIT_DATA, ulimit -d) of {kib} KiB; raise it")
    } else {
        format!("the address space and memory that the kernel will promise ({error}); check vm.overcommit_memory")
    };
    exhausted(format!(
        "no room for another stack of {stack_bytes} bytes within {cause}, or ask for a smaller stack_size"
    ))
}
