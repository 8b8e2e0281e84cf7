//! A runtime's pool of stacks.
//!
//! A cold slot costs page faults, so `spawn` only takes a *promise* of a slot. The thread's first run binds one, warm if
//! possible.
//!
//! Invariant: a free list has a free slot for every promise. Slots in a worker's cache are not counted, so a thread that
//! gets one of those hands its promise back.

use super::arena::{Arena, ColdSlot, PooledStack};
use super::budget;
use crate::policy::tuning::{FREE_SLOTS, WARM_BYTES, WARM_STACKS};
use crate::sys::chunk::{Chunk, MAX_SLOTS};
use crate::sys::kernel_thread::boxed;
use crate::sys::{self, Platform};
use crate::task::list::List;
use crate::task::{Masked, Rank, SpinLock};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, iter, ops::RangeInclusive, ptr::NonNull, time::Duration};

/// Stack sizes are rounded up to a power of two, from 64 KiB to 64 GiB. The exponent is the size's *class*.
const SMALLEST_CLASS: u8 = 16;
const LARGEST_CLASS: u8 = 36;
pub(super) const CLASSES: RangeInclusive<u8> = SMALLEST_CLASS..=LARGEST_CLASS;

/// The class of a stack of at least `bytes`.
pub fn class_of(bytes: usize) -> io::Result<u8> {
    if bytes > 1 << LARGEST_CLASS {
        let message = format!("a stack size of {bytes} bytes is too large; give stack_size at most 64 GiB");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    Ok((bytes.next_power_of_two().ilog2() as u8).max(SMALLEST_CLASS))
}

/// The free slots of one class.
pub(super) struct FreeList {
    /// The last used first.
    warm: List<PooledStack>,
    warm_count: usize,
    /// The fewest warm stacks since the keeper's last round: so many have lain unused all that time.
    low_water: usize,
    /// The arenas that have a cold slot.
    open: List<Arena>,
    cold_count: usize,
    /// The slots beyond those promised. Only these may be taken away to be trimmed.
    pub(super) unpromised: usize,
}

/// Every arena that a pool has made.
struct Arenas {
    newest: Option<&'static Arena>,
    /// Those that have no chunk.
    retired: List<Arena>,
}

// SAFETY: each field of an arena names its lock or its one writer.
unsafe impl Send for Arenas {}

/// A slot that has been taken for a thread.
pub enum Taken {
    Warm(NonNull<PooledStack>),
    Cold(ColdSlot),
}

pub struct Stacks {
    free_lists: [SpinLock<FreeList>; (LARGEST_CLASS - SMALLEST_CLASS + 1) as usize],
    arenas: SpinLock<Arenas>,
    /// There may be something to give back. Whoever raises this rings the keeper.
    pub(super) surplus: AtomicBool,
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
            arenas: SpinLock::new(Rank::Scheduler, Arenas { newest: None, retired: List::new() }),
            surplus: AtomicBool::new(false),
        }
    }

    pub(super) fn free_list(&self, class: u8) -> &SpinLock<FreeList> {
        &self.free_lists[(class - SMALLEST_CLASS) as usize]
    }

    pub(super) fn arenas(&self) -> impl Iterator<Item = &'static Arena> {
        iter::successors(self.arenas.with(&Masked::new(), |arenas| arenas.newest), |arena| arena.older.get())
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
        let arena = self.unused_arena()?;
        let chunk = Chunk::map(Platform::get(), 1 << class).inspect_err(|_| self.retire(&Masked::new(), arena))?;
        arena.chunk.set(chunk);
        arena.class.set(class);
        let all = u64::MAX >> (MAX_SLOTS - chunk.slots);
        self.free_list(class).with(&Masked::new(), |free_list| free_list.add_cold(arena, all));
        Ok(())
    }

    /// An arena that has no chunk, and is the caller's alone.
    fn unused_arena(&self) -> io::Result<&'static Arena> {
        let retired = self.arenas.with(&Masked::new(), |arenas| arenas.retired.pop_front());
        // SAFETY: an arena is never freed.
        let arena = unsafe { &*retired.map_or_else(|| boxed(Arena::new()), |arena| Ok(arena.as_ptr()))? };
        if retired.is_none() {
            self.arenas.with(&Masked::new(), |arenas| arena.older.set(arenas.newest.replace(arena)));
        }
        Ok(arena)
    }

    /// Keeps an arena that has no chunk, and is in no list, for a later one.
    pub(super) fn retire(&self, masked: &Masked, arena: &Arena) {
        // SAFETY: callers hold the arena alone, and it is never freed.
        self.arenas.with(masked, |arenas| unsafe { arenas.retired.push_front(arena) });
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
            Taken::Cold(ColdSlot { arena, index })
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
            free_list.has_too_many_warm(class) || free_list.unpromised > FREE_SLOTS
        });
        surplus && self.note_surplus()
    }

    /// True if the caller is to ring the keeper.
    pub(super) fn note_surplus(&self) -> bool {
        !self.surplus.load(SeqCst) && !self.surplus.swap(true, SeqCst)
    }

    /// Takes back a promise that no thread will redeem.
    pub fn cancel_promise(&self, masked: &Masked, class: u8) {
        self.free_list(class).with(masked, |free_list| free_list.unpromised += 1);
    }

    pub fn has_surplus(&self) -> bool {
        self.surplus.load(SeqCst)
    }
}

impl FreeList {
    fn pop_warm(&mut self) -> Option<NonNull<PooledStack>> {
        let slot = self.warm.pop_front()?;
        self.warm_count -= 1;
        self.low_water = self.low_water.min(self.warm_count);
        Some(slot)
    }

    pub(super) fn has_too_many_warm(&self, class: u8) -> bool {
        self.warm_count > WARM_STACKS.min(WARM_BYTES >> class)
    }

    /// Starts to count the warm stacks as unused.
    pub(super) fn start_round(&mut self) {
        self.low_water = self.warm_count;
    }

    /// Takes a warm stack that has lain unused since `start_round`, if one can be spared.
    pub(super) fn take_long_unused(&mut self) -> Option<NonNull<PooledStack>> {
        let slot = NonNull::from(self.warm.iter_back().next().filter(|_| self.low_water.min(self.unpromised) != 0)?);
        // SAFETY: the slot is in this list.
        unsafe { self.warm.remove(slot.as_ref()) };
        self.warm_count -= 1;
        self.low_water -= 1;
        self.unpromised -= 1;
        Some(slot)
    }

    /// Adds some of an arena's slots, which are cold and are the caller's.
    pub(super) fn add_cold(&mut self, arena: &'static Arena, slots: u64) {
        if arena.cold.replace(arena.cold.get() | slots) == 0 {
            // SAFETY: an arena with no cold slot is in no list, and is never freed.
            unsafe { self.open.push_back(arena) };
        }
        self.cold_count += slots.count_ones() as usize;
        self.unpromised += slots.count_ones() as usize;
    }

    /// Takes all of an arena's cold slots, if it has any and they can be spared. The arena is of this list's class.
    pub(super) fn take_cold(&mut self, arena: &Arena) -> Option<u64> {
        let count = Some(arena.cold_count()).filter(|count| (1..=self.unpromised).contains(count))?;
        // SAFETY: an arena with a cold slot is in this list.
        unsafe { self.open.remove(arena) };
        self.cold_count -= count;
        self.unpromised -= count;
        Some(arena.cold.replace(0))
    }

    /// Moves to `empty` the arenas whose slots are all cold, and can be spared.
    pub(super) fn take_empty_arenas(&mut self, empty: &mut List<Arena>) {
        let mut cursor = self.open.front();
        while let Some(arena) = cursor {
            // SAFETY: the arena is in `open` until we move it, and is never freed.
            unsafe {
                cursor = self.open.after(arena);
                let arena = arena.as_ref();
                if arena.cold_count() == arena.chunk.get().slots && self.take_cold(arena).is_some() {
                    empty.push_back(arena);
                }
            }
        }
    }
}
