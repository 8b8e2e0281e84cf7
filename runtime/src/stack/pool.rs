//! A runtime's pool of stacks.
//!
//! A slot is *cold* (address space only), *warm* (it has pages and a block, but no thread) or in use. A cold one costs
//! page faults, so `spawn` only takes a *promise* of a slot. The thread's first run binds one, warm if possible.
//!
//! Invariant: a free list has a free slot for every promise. Slots in a worker's cache are not counted, so a thread that
//! gets one of those hands its promise back.

use super::budget;
use crate::sys::chunk::{Chunk, MAX_SLOTS};
use crate::sys::kernel_thread::boxed;
use crate::sys::{self, Cell, Platform, Stack};
use crate::task::list::{Links, List, Node};
use crate::task::{Masked, Rank, SpinLock};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, ptr::NonNull, time::Duration};

/// Stack sizes are rounded up to a power of two, from 64 KiB to 64 GiB. The exponent is the size's *class*.
const SMALLEST_CLASS: u8 = 16;
const LARGEST_CLASS: u8 = 36;

/// A free list may keep this many warm stacks, and this many free slots, without waking the keeper.
const WARM_ALLOWANCE: usize = 32;
const FREE_ALLOWANCE: usize = 8 * MAX_SLOTS;
/// Nor may those warm stacks span more bytes than this: their threads may have touched every page.
const WARM_BYTES: usize = 64 << 20;
/// How many stacks the keeper gives back between its other duties: about a millisecond's work.
const TRIM_BATCH: usize = 256;

/// The class of a stack of at least `bytes`.
pub fn class_of(bytes: usize) -> io::Result<u8> {
    if bytes > 1 << LARGEST_CLASS {
        let message = format!("a stack size of {bytes} bytes is too large; give stack_size at most 64 GiB");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    Ok((bytes.next_power_of_two().ilog2() as u8).max(SMALLEST_CLASS))
}

fn warm_allowance(class: u8) -> usize {
    WARM_ALLOWANCE.min(WARM_BYTES >> class)
}

/// A chunk, and which of its slots are cold. Under its free list's guard; `chunk` is fixed while any slot is taken.
struct Arena {
    links: Links<Arena>,
    chunk: Cell<Chunk>,
    cold: Cell<u64>,
    /// No other arena has it, so it gives each slot's block a number of its own.
    number: u32,
}

/// Arenas whose chunks have been unmapped, and how many have ever been made.
static UNUSED_ARENAS: SpinLock<(List<Arena>, u32)> = SpinLock::new(Rank::Scheduler, (List::new(), 0));

/// A warm or used stack. It lies at the top of its own slot.
#[repr(C)]
pub struct PooledStack {
    /// First, so that a task's pointer to its stack is also one to this.
    pub stack: Stack,
    links: Links<PooledStack>,
    arena: &'static Arena,
    index: u8,
    pub(super) class: u8,
}

impl Node for Arena {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Node for PooledStack {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// The free slots of one class.
struct FreeList {
    /// The last used first.
    warm: List<PooledStack>,
    warm_count: usize,
    /// The fewest warm stacks since the keeper last came: so many have lain unused all that time.
    low_water: usize,
    /// The arenas that have a cold slot.
    open: List<Arena>,
    cold_count: usize,
    unpromised: usize,
}

/// A slot that has been taken for a thread.
pub enum Taken {
    Warm(NonNull<PooledStack>),
    Cold(ColdSlot),
}

pub struct ColdSlot {
    arena: &'static Arena,
    index: u8,
    class: u8,
}

pub struct Stacks {
    free_lists: [SpinLock<FreeList>; (LARGEST_CLASS - SMALLEST_CLASS + 1) as usize],
    /// There may be something to give back. Whoever raises this rings the keeper.
    surplus: AtomicBool,
}

impl Stacks {
    pub fn new() -> Self {
        let free_list = || FreeList {
            warm: List::new(),
            warm_count: 0,
            low_water: 0,
            open: List::new(),
            cold_count: 0,
            unpromised: 0,
        };
        Self {
            free_lists: std::array::from_fn(|_| SpinLock::new(Rank::Scheduler, free_list())),
            surplus: AtomicBool::new(false),
        }
    }

    fn free_list(&self, class: u8) -> &SpinLock<FreeList> {
        &self.free_lists[(class - SMALLEST_CLASS) as usize]
    }

    /// Takes up to `wanted` promises, and says how many.
    pub fn promise(&self, masked: &Masked, class: u8, wanted: usize) -> usize {
        self.free_list(class).with(masked, |free_list| {
            let granted = wanted.min(free_list.unpromised);
            free_list.unpromised -= granted;
            granted
        })
    }

    /// Maps more slots, unless some have come free. It allocates, and may have to `sleep`.
    pub fn grow(&self, class: u8, sleep: impl Fn(Duration)) -> io::Result<()> {
        let backlog = |free_list: &mut FreeList| (free_list.unpromised == 0).then_some(free_list.cold_count);
        if !budget::admit_chunk(|| self.free_list(class).with(&Masked::new(), backlog), sleep)? {
            return Ok(());
        }
        let unused = UNUSED_ARENAS.with(&Masked::new(), |(unused, made)| {
            unused.pop_front().ok_or_else(|| {
                *made += 1;
                *made
            })
        });
        let new = |number| Arena { links: Links::default(), chunk: Cell::default(), cold: Cell::new(0), number };
        let arena = unused.map(NonNull::as_ptr).or_else(|number| boxed(new(number)))?;
        // SAFETY: an arena is never freed, and this one is ours alone.
        let arena = unsafe { &*arena };
        let chunk =
            Chunk::map(Platform::get(), 1 << class).inspect_err(|_| Self::discard_arena(&Masked::new(), arena))?;
        arena.chunk.set(chunk);
        arena.cold.set(u64::MAX >> (MAX_SLOTS - chunk.slots));
        self.free_list(class).with(&Masked::new(), |free_list| {
            // SAFETY: the arena is in no list.
            unsafe { free_list.open.push_back(arena) };
            free_list.cold_count += chunk.slots;
            free_list.unpromised += chunk.slots;
        });
        Ok(())
    }

    fn discard_arena(masked: &Masked, arena: &Arena) {
        // SAFETY: callers hold the arena alone, and it is never freed.
        UNUSED_ARENAS.with(masked, |(unused, _)| unsafe { unused.push_front(arena) });
    }

    /// Redeems a promise.
    pub fn take(&self, masked: &Masked, class: u8) -> Taken {
        self.free_list(class).with(masked, |free_list| {
            if let Some(slot) = free_list.pop_warm() {
                return Taken::Warm(slot);
            }
            let arena = free_list.open.front().unwrap_or_else(|| sys::fatal("a stack was promised, but none is free"));
            // SAFETY: an arena is never freed.
            let arena: &'static Arena = unsafe { arena.as_ref() };
            let index = arena.cold.get().trailing_zeros() as u8;
            arena.cold.set(arena.cold.get() & !(1 << index));
            free_list.cold_count -= 1;
            if arena.cold.get() == 0 {
                free_list.open.pop_front();
            }
            Taken::Cold(ColdSlot { arena, index, class })
        })
    }

    /// Takes back warm stacks of `class` and unredeemed promises. True if the caller is to ring the keeper.
    pub(super) fn restock(
        &self,
        masked: &Masked,
        class: u8,
        slots: impl Iterator<Item = NonNull<PooledStack>>,
        promises: usize,
    ) -> bool {
        let surplus = self.free_list(class).with(masked, |free_list| {
            for slot in slots {
                // SAFETY: the slot is in no list, and stays mapped until `trim` has unlisted it.
                unsafe { free_list.warm.push_front(slot.as_ref()) };
                free_list.warm_count += 1;
                free_list.unpromised += 1;
            }
            free_list.unpromised += promises;
            free_list.warm_count > warm_allowance(class) || free_list.unpromised > FREE_ALLOWANCE
        });
        surplus && !self.surplus.load(SeqCst) && !self.surplus.swap(true, SeqCst)
    }

    /// Takes back a promise that no thread will redeem.
    pub fn cancel_promise(&self, masked: &Masked, class: u8) {
        self.free_list(class).with(masked, |free_list| free_list.unpromised += 1);
    }

    pub fn has_surplus(&self) -> bool {
        self.surplus.load(SeqCst)
    }

    /// Gives the kernel the stacks that have lain unused since the last call, or `everything`, and the chunks that are
    /// then empty. Calls `between` now and then. Only the keeper calls it: it may block.
    pub fn trim(&self, masked: &Masked, everything: bool, mut between: impl FnMut()) {
        self.surplus.store(false, SeqCst);
        for class in SMALLEST_CLASS..=LARGEST_CLASS {
            let free_list = self.free_list(class);
            if everything {
                free_list.with(masked, |free_list| free_list.low_water = free_list.warm_count);
            }
            while self.cool_batch(masked, class) {
                between();
            }
            let mut empty = List::new();
            let more = free_list.with(masked, |free_list| {
                free_list.take_empty_arenas(&mut empty);
                free_list.low_water = free_list.warm_count;
                free_list.warm_count > warm_allowance(class) && free_list.unpromised != 0
            });
            self.surplus.fetch_or(more, SeqCst);
            while let Some(arena) = empty.pop_front() {
                // SAFETY: an arena is never freed. All of this one's slots are cold, and it is off the free list.
                let arena = unsafe {
                    arena.as_ref().chunk.get().unmap();
                    arena.as_ref()
                };
                Self::discard_arena(masked, arena);
                between();
            }
        }
    }

    /// Turns some long-unused warm slots cold. False if there were none.
    fn cool_batch(&self, masked: &Masked, class: u8) -> bool {
        let mut batch = [const { None }; TRIM_BATCH];
        // Only unpromised slots may be away from the free list.
        let count = self.free_list(class).with(masked, |free_list| {
            let count = TRIM_BATCH.min(free_list.low_water).min(free_list.unpromised);
            batch[..count].fill_with(|| free_list.pop_oldest());
            free_list.unpromised -= count;
            count
        });
        // SAFETY: each slot is off the free list and has no thread.
        let cold = batch.map(|slot| slot.map(|slot| unsafe { PooledStack::cool(slot) }));
        self.free_list(class).with(masked, |free_list| {
            for ColdSlot { arena, index, .. } in cold.into_iter().flatten() {
                if arena.cold.replace(arena.cold.get() | 1 << index) == 0 {
                    // SAFETY: an arena with no cold slot is in no list.
                    unsafe { free_list.open.push_back(arena) };
                }
                free_list.cold_count += 1;
                free_list.unpromised += 1;
            }
        });
        count != 0
    }
}

impl FreeList {
    fn pop_warm(&mut self) -> Option<NonNull<PooledStack>> {
        let slot = self.warm.pop_front()?;
        self.warm_count -= 1;
        self.low_water = self.low_water.min(self.warm_count);
        Some(slot)
    }

    fn pop_oldest(&mut self) -> Option<NonNull<PooledStack>> {
        let slot = NonNull::from(self.warm.iter_back().next()?);
        // SAFETY: the slot is in this list.
        unsafe { self.warm.remove(slot.as_ref()) };
        self.warm_count -= 1;
        self.low_water -= 1;
        Some(slot)
    }

    fn take_empty_arenas(&mut self, empty: &mut List<Arena>) {
        let mut cursor = self.open.front();
        while let Some(arena) = cursor {
            // SAFETY: the arena is in `open` until we move it, and is never freed.
            unsafe {
                cursor = self.open.after(arena);
                let (arena, slots) = (arena.as_ref(), arena.as_ref().chunk.get().slots);
                if arena.cold.get().count_ones() as usize == slots && self.unpromised >= slots {
                    self.cold_count -= slots;
                    self.unpromised -= slots;
                    self.open.remove(arena);
                    empty.push_back(arena);
                }
            }
        }
    }
}

impl ColdSlot {
    /// Gives the slot a guard and a block, or returns it for want of memory. It may block.
    ///
    /// # Safety
    /// The caller is a worker on its own block.
    pub unsafe fn warm(self) -> Result<NonNull<PooledStack>, Self> {
        let Self { arena, index, class } = self;
        let number = arena.number * MAX_SLOTS as u32 + u32::from(index);
        // SAFETY: a cold slot is zeroed, this one is ours, and `create` leaves room for the header.
        unsafe {
            let made = Stack::create(
                &Platform::get().glibc,
                &arena.chunk.get(),
                index.into(),
                number,
                size_of::<PooledStack>(),
            );
            let (stack, header) = made.ok_or(self)?;
            let slot = NonNull::new_unchecked(header as *mut PooledStack);
            slot.write(PooledStack { stack, links: Links::default(), arena, index, class });
            Ok(slot)
        }
    }
}

impl PooledStack {
    /// Frees the block and the pages. It may block.
    ///
    /// # Safety
    /// The slot is the caller's and has no thread, and the caller is not a green thread.
    pub unsafe fn cool(this: NonNull<Self>) -> ColdSlot {
        // SAFETY: as the caller promised. The header is read before its page goes.
        unsafe {
            let &Self { arena, index, class, .. } = this.as_ref();
            Platform::get().glibc.free(this.as_ref().stack.block);
            arena.chunk.get().discard(index.into());
            ColdSlot { arena, index, class }
        }
    }
}
