//! A worker's own state, which the thread that it is running may borrow while masked.

use super::registry::RecordCache;
use super::scheduler::{Cpu, Scheduler};
use super::spares::Status;
use super::stacks::{Slot, StackCache};
use crate::interrupt::Masked;
use crate::machine::{host::Host, platform::Platform};
use std::cell::{Cell, UnsafeCell};
use std::ptr::NonNull;

/// Lives on its kernel thread's stack.
#[repr(C)]
pub struct Worker {
    /// First, so that a thread's pointer to its host is also one to its worker.
    pub host: Host,
    pub status: &'static Status,
    pub scheduler: &'static Scheduler,
    pub platform: &'static Platform,
    /// The CPU that it serves, or last served.
    pub cpu: Cell<&'static Cpu>,
    pub on_errand: Cell<bool>,
    /// The count of switches when the slice began.
    pub slice_start: Cell<u64>,
    caches: UnsafeCell<Caches>,
}

pub struct Caches {
    pub records: RecordCache,
    pub stacks: StackCache,
}

impl Worker {
    pub fn new(host: Host, status: &'static Status, scheduler: &'static Scheduler, stack_class: u8) -> Self {
        Self {
            host,
            status,
            scheduler,
            platform: Platform::get(),
            cpu: Cell::new(&scheduler.cpus[0]),
            on_errand: Cell::new(false),
            slice_start: Cell::new(0),
            caches: UnsafeCell::new(Caches {
                records: RecordCache::for_worker(),
                stacks: StackCache::new(stack_class),
            }),
        }
    }

    /// The worker under the caller. The borrow of the mask ends before the thread can move to another.
    #[inline(always)]
    pub fn current(masked: &Masked) -> Option<&Self> {
        // SAFETY: the only hosts that threads point at are the first fields of live workers.
        unsafe { masked.local().host.get().cast::<Self>().as_ref() }
    }

    /// Lends the caches to `f`, which must not call this again.
    #[inline(always)]
    pub fn caches<R>(&self, f: impl FnOnce(&mut Caches) -> R) -> R {
        // SAFETY: a worker is reached only from its own kernel thread, under a mask that keeps out its other threads.
        f(unsafe { &mut *self.caches.get() })
    }

    /// Whether it still holds its CPU's seat.
    #[inline(always)]
    pub fn is_seated(&self) -> bool {
        self.cpu.get().seat.is_held_by(self.status)
    }

    /// # Safety
    /// As for `StackCache::put`.
    #[inline]
    pub unsafe fn recycle(&self, masked: &Masked, slot: NonNull<Slot>) {
        // SAFETY: as the caller promised.
        if self.caches(|caches| unsafe { caches.stacks.put(masked, &self.scheduler.stacks, slot) }) {
            self.scheduler.keeper.ring();
        }
    }

    /// Returns its stacks to the pool, for other workers or the kernel.
    pub fn flush_stacks(&self, masked: &Masked) {
        if self.caches(|caches| caches.stacks.flush(masked, &self.scheduler.stacks)) {
            self.scheduler.keeper.ring();
        }
    }
}
