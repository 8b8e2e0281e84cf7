//! Giving memory back to the kernel. The keeper makes a round each second, for as long as there may be any to give.
//!
//! | What                                                    | Goes back once                          |
//! |---------------------------------------------------------|-----------------------------------------|
//! | the pages below the frames of a parked or ended thread  | it has stayed so through two rounds     |
//! | a warm stack, with its block                            | it has lain unused through one round    |
//! | the page tables of cold slots, and chunks that are empty | they are cold                          |
//!
//! A stack tells its arena when a worker releases it, so a round touches no stack that was trimmed before or is busy.

use super::arena::{Arena, ColdSlot, PooledStack};
use super::pool::{CLASSES, Stacks};
use crate::policy::tuning::COOL_BATCH;
use crate::sys::{Platform, Stop};
use crate::task::{Masked, list::List};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

// ORDERING: SeqCst for `released` and `surplus`. A worker sets its bit and then reads the flag, and the keeper clears the
// flag and then reads the bits, so either this round sees the bit or there is another.

impl PooledStack {
    /// Call it before each `resume`. It waits if the keeper is trimming the stack.
    #[inline(always)]
    pub fn claim(&self) {
        self.custody.claim();
    }

    /// Call it after each `resume`, before any other worker can have the stack. True if the caller is to ring the keeper.
    #[inline(always)]
    pub fn release(&self, stop: Stop, stacks: &Stacks) -> bool {
        if !matches!(stop, Stop::Parked | Stop::Exited) {
            return false;
        }
        self.custody.release();
        // ORDERING: Relaxed. If we read a bit that the keeper has just cleared, it still trims the stack, if a round early.
        self.arena.released.load(Relaxed) & 1 << self.index == 0 && self.announce_release(stacks)
    }

    #[cold]
    fn announce_release(&self, stacks: &Stacks) -> bool {
        self.arena.released.fetch_or(1 << self.index, SeqCst);
        stacks.note_surplus()
    }
}

impl Stacks {
    /// Makes a round, or gives back `everything`. Calls `between` now and then. Only the keeper calls it: it may block.
    pub fn trim(&self, masked: &Masked, everything: bool, mut between: impl FnMut()) {
        self.surplus.store(false, SeqCst);
        let mut more = false;
        for class in CLASSES {
            let free_list = self.free_list(class);
            if everything {
                free_list.with(masked, |free_list| free_list.start_round());
            }
            while self.cool_batch(masked, class) {
                between();
            }
            let mut empty = List::new();
            more |= free_list.with(masked, |free_list| {
                free_list.take_empty_arenas(&mut empty);
                free_list.start_round();
                free_list.has_too_many_warm(class) && free_list.unpromised != 0
            });
            while let Some(arena) = empty.pop_front() {
                // SAFETY: an arena is never freed.
                let arena = unsafe { arena.as_ref() };
                // SAFETY: all of its slots are cold, and it is off the free list.
                unsafe { arena.chunk.get().unmap() };
                arena.has_tables.set(false);
                self.retire(masked, arena);
                between();
            }
        }
        for arena in self.arenas() {
            if self.release_tables(masked, arena) | arena.trim_quiet_stacks() {
                between();
            }
            more |= arena.quiet.get() != [0; 2];
        }
        self.surplus.fetch_or(more, SeqCst);
    }

    /// Turns some long-unused warm slots cold. False if there were none.
    fn cool_batch(&self, masked: &Masked, class: u8) -> bool {
        let mut batch = [const { None }; COOL_BATCH];
        self.free_list(class).with(masked, |free_list| batch.fill_with(|| free_list.take_long_unused()));
        // SAFETY: each slot is off the free list and has no thread.
        let cold = batch.map(|slot| slot.map(|slot| unsafe { PooledStack::cool(slot) }));
        self.free_list(class).with(masked, |free_list| {
            for &ColdSlot { arena, index } in cold.iter().flatten() {
                arena.released.fetch_and(!(1 << index), SeqCst);
                arena.quiet.set(arena.quiet.get().map(|slots| slots & !(1 << index)));
                arena.has_tables.set(true);
                free_list.add_cold(arena, 1 << index);
            }
        });
        cold[0].is_some()
    }

    /// Frees the page tables of an arena's cold slots, unless those are promised. False if there was nothing to do.
    fn release_tables(&self, masked: &Masked, arena: &'static Arena) -> bool {
        if !arena.has_tables.get() {
            return false;
        }
        let free_list = self.free_list(arena.class.get());
        let Some(cold) = free_list.with(masked, |free_list| free_list.take_cold(arena)) else { return false };
        // SAFETY: the slots are cold, and off the free list.
        unsafe { arena.chunk.get().release(cold) };
        arena.has_tables.set(false);
        free_list.with(masked, |free_list| free_list.add_cold(arena, cold));
        true
    }
}

impl Arena {
    /// Counts a round, and trims the stacks that have now been quiet for long enough. False if there were none.
    fn trim_quiet_stacks(&self) -> bool {
        let released = if self.released.load(SeqCst) == 0 { 0 } else { self.released.swap(0, SeqCst) };
        let [newer, due] = self.quiet.get().map(|slots| slots & !released);
        self.quiet.set([released, newer]);
        if due == 0 || !Platform::get().trims_stacks {
            return false;
        }
        for index in (0..u64::BITS as usize).filter(|index| due & 1 << index != 0) {
            // SAFETY: a slot has a bit only while it has a stack, and only the caller takes that away. While the stack
            // is lent, nothing runs on it.
            unsafe {
                let slot = &*self.stack_at(index);
                slot.custody.lend(|| slot.stack.discard_unused_pages());
            }
        }
        true
    }
}
