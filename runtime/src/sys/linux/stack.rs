//! A green thread's stack, with its block on top, and the switch to and from it.
//!
//! ```text
//! guard | stack, growing down ... | static TLS | struct pthread | Stack | stagger |
//!                                              ^ thread pointer
//! ```
//!
//! A parked thread touches only the top two pages.
//!
//! Rejected: asking for those pages together with `MADV_POPULATE_WRITE`. Unlike a fault, it takes the lock on all of the
//! process's mappings, so workers sleep behind each `mprotect` that grows malloc's heap.

use super::calls;
use super::chunk::Chunk;
use super::glibc::{Block, Glibc};
use super::platform::Platform;
use super::signal_stack::{ThreadSignalStack, WorkerSignalStack};
use crate::sys::sanitizer::Fiber;
use crate::sys::stop::Stop;
use crate::sys::{arch, sanitizer};
use corosensei::stack::StackPointer;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use std::cell::{Cell, UnsafeCell};
use std::{io, mem::MaybeUninit, ops::Range, ptr};

/// The most bytes that a switch uses below the stack pointer of its caller. A debug build needs about 200.
const SWITCH_BYTES: usize = 1024;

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
    /// The stack pointer where the thread last parked, or `base` once it has ended.
    stopped_at: Cell<usize>,
    /// Whether a stop has to deal with either of the next two. Few threads have them, so a switch tests only this.
    is_unusual: Cell<bool>,
    signal_stack: ThreadSignalStack,
    /// What the thread is to call each time that it is resumed.
    after_each_stop: Cell<Option<fn()>>,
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
    /// Builds a stack in a slot, below `top`. Fails for want of memory. It may block, as `Glibc::make` does.
    ///
    /// # Safety
    /// The slot is zeroed and is the caller's, `top` is from `Chunk::header_of`, and `number` is as for `Glibc::make`.
    pub unsafe fn create(glibc: &Glibc, chunk: &Chunk, index: usize, top: usize, number: u32) -> Option<Self> {
        chunk.guard(index).ok()?;
        // SAFETY: the slot is ours, and holds nothing.
        unsafe { sanitizer::forget(chunk.guard_of(index).end..chunk.top_of(index)) };
        // SAFETY: a slot has room for a block, and the caller vouches for the rest.
        let block = unsafe { glibc.make(chunk.guard_of(index).end..top, number) }?;
        Some(Self {
            block,
            guard: chunk.guard_of(index),
            base: glibc.bottom(block) & !15,
            coroutine: UnsafeCell::new(MaybeUninit::uninit()),
            yielder: Cell::new(ptr::null()),
            fiber: Cell::new(Fiber::NONE),
            stopped_at: Cell::new(0),
            is_unusual: Cell::new(false),
            signal_stack: ThreadSignalStack::default(),
            after_each_stop: Cell::new(None),
        })
    }

    /// The addresses that frames may take.
    pub fn range(&self) -> Range<usize> {
        self.guard.end..self.base
    }

    /// Gives the kernel the pages below the thread's frames. They read as zeroes afterwards.
    ///
    /// # Safety
    /// The thread has parked or ended, and no worker will resume it during the call.
    pub unsafe fn discard_unused_pages(&self) {
        let (stopped_at, context_root) = (self.stopped_at.get(), Platform::get().context_root);
        // The thread may have switched to a second stack. If that is elsewhere, we do not know how much of this one it
        // uses. If it is an array on this one, as `makecontext`'s manual suggests, there are live frames below it.
        // SAFETY: the words are in this stack. Other threads may be writing some, but not a return address.
        let is_root = |word| arch::code_address(unsafe { (word as *const usize).read_volatile() }) == context_root;
        if !(self.guard.end..=self.base).contains(&stopped_at) || (stopped_at & !7..self.base).step_by(8).any(is_root) {
            return;
        }
        let end = (stopped_at - SWITCH_BYTES) & !(arch::page_size() - 1);
        // SAFETY: nothing lives below the frames. The kernel refuses if the program has locked its memory.
        let _ = unsafe { calls::advise(self.guard.end, end.saturating_sub(self.guard.end), libc::MADV_DONTNEED) };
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
                if (*this).is_unusual.get() {
                    (*this).make_usual();
                }
                (*this).stopped_at.set((*this).base);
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
        // SAFETY: as the caller promised.
        unsafe { if self.is_unusual.get() { self.suspend_slow(why) } else { self.switch_out(why) } }
    }

    /// # Safety
    /// As for `suspend`.
    #[cold]
    unsafe fn suspend_slow(&self, why: Stop) {
        self.signal_stack.swap();
        // SAFETY: as the caller promised.
        unsafe { self.switch_out(why) };
        self.signal_stack.swap();
        self.after_each_stop.get().inspect(|call| call());
    }

    /// # Safety
    /// As for `suspend`.
    #[inline(always)]
    unsafe fn switch_out(&self, why: Stop) {
        // SAFETY: the yielder lies at the base of the stack that the caller runs on.
        let yielder = unsafe { &*self.yielder.get() };
        if why == Stop::Parked {
            self.stopped_at.set(arch::Registers::here().sp);
        }
        #[cfg(not(setpark_tsan))]
        yielder.suspend(why);
        #[cfg(setpark_tsan)]
        sanitizer::suspend(|| yielder.suspend(why));
    }

    /// Has the thread make `call`, or nothing, each time that it is resumed. The tick's handler calls it.
    pub fn set_after_each_stop(&self, call: Option<fn()>) {
        self.after_each_stop.set(call);
        self.is_unusual.set(call.is_some() || self.has_signal_stack());
    }

    pub fn has_signal_stack(&self) -> bool {
        self.signal_stack.exists()
    }

    /// `sigaltstack`, for this stack's thread, which is masked and is on the worker that has `workers`.
    ///
    /// # Safety
    /// `new` is fit to be the thread's signal stack.
    pub unsafe fn replace_signal_stack(
        &self,
        new: Option<&libc::stack_t>,
        workers: &WorkerSignalStack,
    ) -> io::Result<libc::stack_t> {
        // SAFETY: as the caller promised.
        let old = unsafe { self.signal_stack.replace(new, workers) };
        // Never cleared here: a tick may be setting it too.
        if self.has_signal_stack() {
            self.is_unusual.set(true);
        }
        old
    }

    /// Undoes all that made the thread unusual, as it ends.
    #[cold]
    fn make_usual(&self) {
        self.signal_stack.release();
        self.set_after_each_stop(None);
    }
}
