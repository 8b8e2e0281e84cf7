//! A green thread's stack, with its block on top, and the switch to and from it.
//!
//! ```text
//! guard | stack, growing down ... | static TLS | struct pthread | Stack | stagger |
//!                                              ^ thread pointer
//! ```
//!
//! A parked thread touches only the top two pages.

use super::chunk::{Chunk, STAGGER};
use super::glibc::{Block, Glibc};
use crate::sys::sanitizer::Fiber;
use crate::sys::stop::Stop;
use crate::sys::{arch, sanitizer};
use corosensei::stack::StackPointer;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use std::cell::{Cell, UnsafeCell};
use std::{mem::MaybeUninit, ops::Range, ptr};

/// Whoever runs the thread or holds the idle stack owns all of this.
pub struct Stack {
    pub block: Block,
    pub guard: Range<usize>,
    /// The address that the stack grows down from.
    pub base: usize,
    /// Initialised from `prepare` until the thread exits. Never dropped: that would unwind a live stack.
    coroutine: UnsafeCell<MaybeUninit<Coroutine<(), Stop, (), Extent>>>,
    yielder: Cell<*const Yielder<(), Stop>>,
    fiber: Cell<Fiber>,
}

struct Extent {
    base: StackPointer,
    limit: StackPointer,
}

// SAFETY: the base is aligned to 16 bytes, and the limit is the foot of a guard with at least 64 KiB above it.
unsafe impl corosensei::stack::Stack for Extent {
    fn base(&self) -> StackPointer {
        self.base
    }

    fn limit(&self) -> StackPointer {
        self.limit
    }
}

impl Stack {
    /// Builds a stack in a slot, and returns it with an address above it where `header` bytes are the caller's.
    /// Fails for want of memory. It may block, as `Glibc::make` does.
    ///
    /// # Safety
    /// The slot is zeroed and is the caller's, and `number` is as for `Glibc::make`.
    pub unsafe fn create(
        glibc: &Glibc,
        chunk: &Chunk,
        index: usize,
        number: u32,
        header: usize,
    ) -> Option<(Self, usize)> {
        chunk.guard(index).ok()?;
        // SAFETY: the slot is ours, and holds nothing.
        unsafe { sanitizer::forget(chunk.guard_of(index).end..chunk.top_of(index)) };
        // Slots are whole pages apart, so without a stagger every thread's hot lines would share a few cache sets.
        let top = chunk.top_of(index) - (index * 5 * 64) % STAGGER - header.next_multiple_of(64);
        // SAFETY: a slot has room for a block, and the caller vouches for the rest.
        let block = unsafe { glibc.make(top, number) }?;
        let stack = Self {
            block,
            guard: chunk.guard_of(index),
            base: glibc.bottom(block) & !15,
            coroutine: UnsafeCell::new(MaybeUninit::uninit()),
            yielder: Cell::new(ptr::null()),
            fiber: Cell::new(Fiber::NONE),
        };
        Some((stack, top))
    }

    /// Readies the stack to call `main` with `argument`, as `fiber`, when it is next resumed.
    ///
    /// # Safety
    /// No thread is using the stack, its TLS is fresh, and it stays where it is until `main` returns. The fiber is new.
    #[inline]
    pub unsafe fn prepare<T>(&self, main: extern "C" fn(&'static T), argument: &'static T, fiber: Fiber) {
        let this = ptr::from_ref(self);
        self.fiber.set(fiber);
        // SAFETY: both addresses are inside a mapping, so not zero. The rest is as the caller promised.
        unsafe {
            let (base, limit) = (StackPointer::new_unchecked(self.base), StackPointer::new_unchecked(self.guard.start));
            let body = move |yielder: &Yielder<(), Stop>, ()| {
                (*this).yielder.set(yielder);
                arch::call_as_root(argument, main);
            };
            (*self.coroutine.get()).write(Coroutine::with_stack(Extent { base, limit }, body));
        }
    }

    /// Runs the thread until it stops.
    ///
    /// # Safety
    /// The thread is prepared and has not exited, no other worker has it, and the caller is on its block.
    #[inline(always)]
    pub unsafe fn resume(&self) -> Stop {
        // SAFETY: as the caller promised. A coroutine may move between kernel threads because its TLS moves too.
        unsafe {
            let worker = self.fiber.get().enter();
            let result = (*self.coroutine.get()).assume_init_mut().resume(());
            worker.enter();
            match result {
                CoroutineResult::Yield(stop) => stop,
                CoroutineResult::Return(()) => {
                    self.fiber.get().destroy();
                    Stop::Exited
                }
            }
        }
    }

    /// Switches to the worker's scheduler loop, and returns when some worker resumes the thread.
    ///
    /// # Safety
    /// The caller is this stack's thread, and is masked.
    #[inline(always)]
    pub unsafe fn suspend(&self, why: Stop) {
        // SAFETY: the yielder lies at the base of the stack that the caller runs on.
        let yielder = unsafe { &*self.yielder.get() };
        #[cfg(not(setpark_tsan))]
        yielder.suspend(why);
        #[cfg(setpark_tsan)]
        sanitizer::suspend(|| yielder.suspend(why));
    }
}
