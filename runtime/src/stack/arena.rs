//! A chunk of address space and the stacks in it.
//!
//! A slot is *cold* (address space only), *warm* (it has pages and a block, but no thread) or in use.

use crate::sys::chunk::{Chunk, MAX_SLOTS};
use crate::sys::{Cell, Platform, Stack};
use crate::task::Custody;
use crate::task::list::{Links, Node};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

/// What a pool knows of one chunk. It is reused for another chunk, but never freed. Each `u64` has a bit for each slot.
pub struct Arena {
    /// Owned by the list that holds the arena.
    links: Links<Arena>,
    /// The arena that its pool made before this one.
    pub(super) older: Cell<Option<&'static Arena>>,
    /// No other arena has it, so it gives each slot's block a number of its own.
    number: u32,
    /// These two are fixed from the mapping of the chunk to its unmapping.
    pub(super) chunk: Cell<Chunk>,
    pub(super) class: Cell<u8>,
    /// The cold slots. Under the lock of the class's free list.
    pub(super) cold: Cell<u64>,
    /// The stacks that workers have released since the keeper's last round. Workers set bits, and the keeper clears them.
    pub(super) released: AtomicU64,
    /// The stacks that have stayed released for one round, and for two. Only the keeper touches it.
    pub(super) quiet: Cell<[u64; 2]>,
    /// Some cold slots may still have page tables. Only the keeper touches it.
    pub(super) has_tables: Cell<bool>,
}

/// A cold slot that is off its free list.
pub struct ColdSlot {
    pub(super) arena: &'static Arena,
    pub(super) index: u8,
}

/// A warm or used stack. It lies at the top of its own slot.
#[repr(C)]
pub struct PooledStack {
    /// First, so that a task's pointer to its stack is also one to this.
    pub stack: Stack,
    pub(super) custody: Custody,
    pub(super) index: u8,
    pub(super) class: u8,
    pub(super) arena: &'static Arena,
    links: Links<PooledStack>,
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

impl Arena {
    pub(super) fn new() -> Self {
        /// Start-up's own blocks have numbers below those of arena 1.
        static NEXT: AtomicU32 = AtomicU32::new(1);
        Self {
            links: Links::default(),
            older: Cell::new(None),
            // ORDERING: Relaxed, as numbers need only differ.
            number: NEXT.fetch_add(1, Relaxed),
            chunk: Cell::default(),
            class: Cell::new(0),
            cold: Cell::new(0),
            released: AtomicU64::new(0),
            quiet: Cell::new([0; 2]),
            has_tables: Cell::new(false),
        }
    }

    /// Where slot `index` has its `PooledStack`, unless it is cold.
    pub(super) fn stack_at(&self, index: usize) -> *mut PooledStack {
        self.chunk.get().header_of(index, size_of::<PooledStack>()) as *mut PooledStack
    }

    pub(super) fn cold_count(&self) -> usize {
        self.cold.get().count_ones() as usize
    }
}

impl ColdSlot {
    /// Gives the slot a guard and a block, or returns it for want of memory. It may block.
    ///
    /// # Safety
    /// The caller is a worker on its own block.
    pub unsafe fn warm(self) -> Result<NonNull<PooledStack>, Self> {
        let Self { arena, index } = self;
        let (place, number) = (arena.stack_at(index.into()), arena.number * MAX_SLOTS as u32 + u32::from(index));
        // SAFETY: a cold slot is zeroed, this one is ours, and the stack is built below `place`.
        unsafe {
            let made = Stack::create(&Platform::get().glibc, &arena.chunk.get(), index.into(), place.addr(), number);
            let (stack, class) = (made.ok_or(self)?, arena.class.get());
            place.write(PooledStack { stack, custody: Custody::new(), index, class, arena, links: Links::default() });
            Ok(NonNull::new_unchecked(place))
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
            let &Self { arena, index, .. } = this.as_ref();
            Platform::get().glibc.free(this.as_ref().stack.block);
            arena.chunk.get().discard(index.into());
            ColdSlot { arena, index }
        }
    }
}
