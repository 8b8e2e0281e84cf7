//! A runtime's pool of stacks.
//!
//! A slot is *cold* (address space only), *warm* (it has pages and a block, but no thread) or in use. A cold one costs
//! page faults, so `spawn` only takes a *promise* of a slot. The thread's first run binds one, warm if possible.
//!
//! Invariant: a shelf has a free slot for every promise. Slots in a worker's cache are not counted, so a thread that
//! gets one of those hands its promise back.

mod budget;
mod cache;

pub use cache::StackCache;

use crate::facade::Cell;
use crate::list::{Links, List, Node};
use crate::machine::chunk::{Chunk, MAX_SLOTS};
use crate::machine::{kernel_thread::boxed, platform::Platform, stack::Stack, sys};
use crate::{guarded::Guarded, interrupt::Masked};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, ptr::NonNull};

/// Stack sizes are rounded up to a power of two, from 64 KiB to 64 GiB. The exponent is the size's *class*.
const SMALLEST_CLASS: u8 = 16;
const LARGEST_CLASS: u8 = 36;

/// A shelf may keep this many warm stacks, and this many free slots, without waking the keeper.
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

/// A chunk, and which of its slots are cold. Under its shelf's guard; `chunk` is fixed while any slot is taken.
struct Plot {
    links: Links<Plot>,
    chunk: Cell<Chunk>,
    cold: Cell<u64>,
    /// No other plot has it, so it gives each slot's block a number of its own.
    number: u32,
}

/// Plots whose chunks have been unmapped, and how many have ever been made.
static UNUSED_PLOTS: Guarded<(List<Plot>, u32)> = Guarded::new((List::new(), 0));

/// A warm or used stack. It lies at the top of its own slot.
pub struct Slot {
    pub stack: Stack,
    links: Links<Slot>,
    plot: &'static Plot,
    index: u8,
    class: u8,
}

impl Node for Plot {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Node for Slot {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// The free slots of one class.
struct Shelf {
    /// The last used first.
    warm: List<Slot>,
    warm_count: usize,
    /// The fewest warm stacks since the keeper last came: so many have lain unused all that time.
    low_water: usize,
    /// The plots that have a cold slot.
    open: List<Plot>,
    cold_count: usize,
    unpromised: usize,
}

/// A slot that has been taken for a thread.
pub enum Taken {
    Warm(NonNull<Slot>),
    Cold(ColdSlot),
}

pub struct ColdSlot {
    plot: &'static Plot,
    index: u8,
    class: u8,
}

pub struct Stacks {
    shelves: [Guarded<Shelf>; (LARGEST_CLASS - SMALLEST_CLASS + 1) as usize],
    /// There may be something to give back. Whoever raises this rings the keeper.
    surplus: AtomicBool,
}

impl Stacks {
    pub fn new() -> Self {
        let shelf = || Shelf {
            warm: List::new(),
            warm_count: 0,
            low_water: 0,
            open: List::new(),
            cold_count: 0,
            unpromised: 0,
        };
        Self { shelves: std::array::from_fn(|_| Guarded::new(shelf())), surplus: AtomicBool::new(false) }
    }

    fn shelf(&self, class: u8) -> &Guarded<Shelf> {
        &self.shelves[(class - SMALLEST_CLASS) as usize]
    }

    /// Takes up to `wanted` promises, and says how many.
    pub fn promise(&self, masked: &Masked, class: u8, wanted: usize) -> usize {
        self.shelf(class).with(masked, |shelf| {
            let granted = wanted.min(shelf.unpromised);
            shelf.unpromised -= granted;
            granted
        })
    }

    /// Maps more slots, unless some have come free. Allocates, and may park.
    pub fn grow(&self, class: u8) -> io::Result<()> {
        let backlog = |shelf: &mut Shelf| (shelf.unpromised == 0).then_some(shelf.cold_count);
        if !budget::admit_chunk(|| self.shelf(class).with(&Masked::new(), backlog))? {
            return Ok(());
        }
        let unused = UNUSED_PLOTS.with(&Masked::new(), |(unused, made)| {
            unused.pop_front().ok_or_else(|| {
                *made += 1;
                *made
            })
        });
        let new = |number| Plot { links: Links::default(), chunk: Cell::default(), cold: Cell::new(0), number };
        let plot = unused.map(NonNull::as_ptr).or_else(|number| boxed(new(number)))?;
        // SAFETY: a plot is never freed, and this one is ours alone.
        let plot = unsafe { &*plot };
        let chunk =
            Chunk::map(Platform::get(), 1 << class).inspect_err(|_| Self::discard_plot(&Masked::new(), plot))?;
        plot.chunk.set(chunk);
        plot.cold.set(u64::MAX >> (MAX_SLOTS - chunk.slots));
        self.shelf(class).with(&Masked::new(), |shelf| {
            // SAFETY: the plot is in no list.
            unsafe { shelf.open.push_back(plot) };
            shelf.cold_count += chunk.slots;
            shelf.unpromised += chunk.slots;
        });
        Ok(())
    }

    fn discard_plot(masked: &Masked, plot: &Plot) {
        // SAFETY: callers hold the plot alone, and it is never freed.
        UNUSED_PLOTS.with(masked, |(unused, _)| unsafe { unused.push_front(plot) });
    }

    /// Redeems a promise.
    pub fn take(&self, masked: &Masked, class: u8) -> Taken {
        self.shelf(class).with(masked, |shelf| {
            if let Some(slot) = shelf.pop_warm() {
                return Taken::Warm(slot);
            }
            let plot = shelf.open.front().unwrap_or_else(|| sys::fatal("a stack was promised, but none is free"));
            // SAFETY: a plot is never freed.
            let plot: &'static Plot = unsafe { plot.as_ref() };
            let index = plot.cold.get().trailing_zeros() as u8;
            plot.cold.set(plot.cold.get() & !(1 << index));
            shelf.cold_count -= 1;
            if plot.cold.get() == 0 {
                shelf.open.pop_front();
            }
            Taken::Cold(ColdSlot { plot, index, class })
        })
    }

    /// Takes back warm stacks of `class` and unredeemed promises. True if the caller is to ring the keeper.
    fn restock(&self, masked: &Masked, class: u8, slots: impl Iterator<Item = NonNull<Slot>>, promises: usize) -> bool {
        let surplus = self.shelf(class).with(masked, |shelf| {
            for slot in slots {
                // SAFETY: the slot is in no list, and stays mapped until `trim` has unlisted it.
                unsafe { shelf.warm.push_front(slot.as_ref()) };
                shelf.warm_count += 1;
                shelf.unpromised += 1;
            }
            shelf.unpromised += promises;
            shelf.warm_count > warm_allowance(class) || shelf.unpromised > FREE_ALLOWANCE
        });
        surplus && !self.surplus.load(SeqCst) && !self.surplus.swap(true, SeqCst)
    }

    /// Takes back a promise that no thread will redeem.
    pub fn cancel_promise(&self, masked: &Masked, class: u8) {
        self.shelf(class).with(masked, |shelf| shelf.unpromised += 1);
    }

    pub fn has_surplus(&self) -> bool {
        self.surplus.load(SeqCst)
    }

    /// Gives the kernel the stacks that have lain unused since the last call, or `everything`, and the chunks that are
    /// then empty. Calls `between` now and then. Only the keeper calls it: it may block.
    pub fn trim(&self, masked: &Masked, everything: bool, mut between: impl FnMut()) {
        self.surplus.store(false, SeqCst);
        for class in SMALLEST_CLASS..=LARGEST_CLASS {
            let shelf = self.shelf(class);
            if everything {
                shelf.with(masked, |shelf| shelf.low_water = shelf.warm_count);
            }
            while self.cool_batch(masked, class) {
                between();
            }
            let mut empty = List::new();
            let more = shelf.with(masked, |shelf| {
                shelf.take_empty_plots(&mut empty);
                shelf.low_water = shelf.warm_count;
                shelf.warm_count > warm_allowance(class) && shelf.unpromised != 0
            });
            self.surplus.fetch_or(more, SeqCst);
            while let Some(plot) = empty.pop_front() {
                // SAFETY: a plot is never freed. All of this one's slots are cold, and it is off the shelf.
                let plot = unsafe {
                    plot.as_ref().chunk.get().unmap();
                    plot.as_ref()
                };
                Self::discard_plot(masked, plot);
                between();
            }
        }
    }

    /// Turns some long-unused warm slots cold. False if there were none.
    fn cool_batch(&self, masked: &Masked, class: u8) -> bool {
        let mut batch = [const { None }; TRIM_BATCH];
        // Only unpromised slots may be away from the shelf.
        let count = self.shelf(class).with(masked, |shelf| {
            let count = TRIM_BATCH.min(shelf.low_water).min(shelf.unpromised);
            batch[..count].fill_with(|| shelf.pop_oldest());
            shelf.unpromised -= count;
            count
        });
        // SAFETY: each slot is off the shelf and has no thread.
        let cold = batch.map(|slot| slot.map(|slot| unsafe { Slot::cool(slot) }));
        self.shelf(class).with(masked, |shelf| {
            for ColdSlot { plot, index, .. } in cold.into_iter().flatten() {
                if plot.cold.replace(plot.cold.get() | 1 << index) == 0 {
                    // SAFETY: a plot with no cold slot is in no list.
                    unsafe { shelf.open.push_back(plot) };
                }
                shelf.cold_count += 1;
                shelf.unpromised += 1;
            }
        });
        count != 0
    }
}

impl Shelf {
    fn pop_warm(&mut self) -> Option<NonNull<Slot>> {
        let slot = self.warm.pop_front()?;
        self.warm_count -= 1;
        self.low_water = self.low_water.min(self.warm_count);
        Some(slot)
    }

    fn pop_oldest(&mut self) -> Option<NonNull<Slot>> {
        let slot = NonNull::from(self.warm.iter_back().next()?);
        // SAFETY: the slot is in this list.
        unsafe { self.warm.remove(slot.as_ref()) };
        self.warm_count -= 1;
        self.low_water -= 1;
        Some(slot)
    }

    fn take_empty_plots(&mut self, empty: &mut List<Plot>) {
        let mut cursor = self.open.front();
        while let Some(plot) = cursor {
            // SAFETY: the plot is in `open` until we move it, and is never freed.
            unsafe {
                cursor = self.open.after(plot);
                let (plot, slots) = (plot.as_ref(), plot.as_ref().chunk.get().slots);
                if plot.cold.get().count_ones() as usize == slots && self.unpromised >= slots {
                    self.cold_count -= slots;
                    self.unpromised -= slots;
                    self.open.remove(plot);
                    empty.push_back(plot);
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
    pub unsafe fn warm(self) -> Result<NonNull<Slot>, Self> {
        let Self { plot, index, class } = self;
        let number = plot.number * MAX_SLOTS as u32 + u32::from(index);
        // SAFETY: a cold slot is zeroed, this one is ours, and `create` leaves room for the header.
        unsafe {
            let made =
                Stack::create(&Platform::get().glibc, &plot.chunk.get(), index.into(), number, size_of::<Slot>());
            let (stack, header) = made.ok_or(self)?;
            let slot = NonNull::new_unchecked(header as *mut Slot);
            slot.write(Slot { stack, links: Links::default(), plot, index, class });
            Ok(slot)
        }
    }
}

impl Slot {
    /// Frees the block and the pages. It may block.
    ///
    /// # Safety
    /// The slot is the caller's and has no thread, and the caller is not a green thread.
    pub unsafe fn cool(this: NonNull<Self>) -> ColdSlot {
        // SAFETY: as the caller promised. The header is read before its page goes.
        unsafe {
            let &Self { plot, index, class, .. } = this.as_ref();
            Platform::get().glibc.free(this.as_ref().stack.block);
            plot.chunk.get().discard(index.into());
            ColdSlot { plot, index, class }
        }
    }
}
