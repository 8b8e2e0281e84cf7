//! A worker's share of the pool, so that most spawns and exits take no lock.

use super::arena::PooledStack;
use super::pool::Stacks;
use crate::policy::tuning::{CACHED_PROMISES, CACHED_STACKS, PROMISE_BATCH};
use crate::task::Masked;
use std::ptr::NonNull;

/// A worker's own warm stacks and promises, of the runtime's usual class. It needs no lock.
pub struct StackCache {
    class: u8,
    warm: [Option<NonNull<PooledStack>>; CACHED_STACKS],
    warm_count: usize,
    promises: usize,
}

impl StackCache {
    pub fn new(class: u8) -> Self {
        Self { class, warm: [None; CACHED_STACKS], warm_count: 0, promises: 0 }
    }

    /// Takes a promise. False if the pool has to grow first.
    #[inline]
    pub fn promise(&mut self, masked: &Masked, stacks: &Stacks, class: u8) -> bool {
        if class != self.class {
            return stacks.promise(masked, class, 1) == 1;
        }
        if self.promises == 0 {
            self.promises = stacks.promise(masked, class, PROMISE_BATCH);
        }
        self.promises.checked_sub(1).map(|left| self.promises = left).is_some()
    }

    /// A warm stack in return for a promise, if there is one here.
    #[inline]
    pub fn take(&mut self, class: u8) -> Option<NonNull<PooledStack>> {
        if class != self.class || self.warm_count == 0 {
            return None;
        }
        self.warm_count -= 1;
        self.promises += 1;
        self.warm[self.warm_count]
    }

    /// Takes an ended thread's stack. True if the caller is to ring the keeper.
    ///
    /// # Safety
    /// No kernel thread is on the stack or its block, and the caller does not use it again.
    #[inline]
    pub unsafe fn put(&mut self, masked: &Masked, stacks: &Stacks, slot: NonNull<PooledStack>) -> bool {
        // SAFETY: the slot is the caller's.
        let class = unsafe { slot.as_ref() }.class;
        if class != self.class {
            return stacks.restock(masked, class, [slot].into_iter(), 0);
        }
        let crowded = self.warm_count == CACHED_STACKS || self.promises > CACHED_PROMISES;
        let ring = crowded && self.flush(masked, stacks);
        self.warm[self.warm_count] = Some(slot);
        self.warm_count += 1;
        ring
    }

    /// Returns everything to the free list. True if the caller is to ring the keeper.
    pub fn flush(&mut self, masked: &Masked, stacks: &Stacks) -> bool {
        let (count, promises) = (std::mem::take(&mut self.warm_count), std::mem::take(&mut self.promises));
        count + promises != 0
            && stacks.restock(masked, self.class, self.warm[..count].iter().flatten().copied(), promises)
    }
}
