//! What a thread shares with those who wait for it: its closure and result, in one allocation, and its scope's counts.

use crate::policy::Cause;
use crate::sys::atomic::AtomicUsize;
use crate::sys::atomic::Ordering::{AcqRel, Relaxed};
use crate::sys::sanitizer::Revealed;
use crate::task::{Job, Masked, Wait};
use crate::wait::cancel::ScopeRef;
use crate::{sched, sys};
use std::cell::UnsafeCell;
use std::panic::{AssertUnwindSafe, RefUnwindSafe, UnwindSafe, catch_unwind};
use std::{sync::Arc, thread::Result};

pub(super) struct ScopeState {
    /// The running threads, and one for the scope's own closure.
    pub members: AtomicUsize,
    /// ORDERING: Relaxed, as each change comes before some member's `leave`.
    pub unhandled_panics: AtomicUsize,
    pub empty: Wait,
    /// The cancel scope in which `thread::scope` was called. Its threads inherit that.
    pub cancel: ScopeRef,
}

impl UnwindSafe for ScopeState {}
impl RefUnwindSafe for ScopeState {}

impl ScopeState {
    pub fn enter(&self) {
        // ORDERING: Relaxed, as the caller is a member and so keeps the count above zero.
        self.members.fetch_add(1, Relaxed);
    }

    pub fn leave(&self) {
        let masked = Masked::new();
        // ORDERING: AcqRel shows every member's writes to the last one, whose wake shows them to the scope's owner.
        let members = {
            let _revealed = Revealed::new();
            self.members.fetch_sub(1, AcqRel)
        };
        if members == 1 {
            // SAFETY: we borrow the wait.
            sched::deliver(&masked, unsafe { Wait::wake(&self.empty) }, Cause::Woken);
        }
    }

    pub fn thread_panicked(&self) {
        self.unhandled_panics.fetch_add(1, Relaxed);
    }

    pub fn panic_was_handled(&self) {
        self.unhandled_panics.fetch_sub(1, Relaxed);
    }
}

/// The thread holds one reference until it has stored the result, and the handle holds the other.
pub(super) struct Packet<F, T> {
    main: UnsafeCell<Option<F>>,
    result: UnsafeCell<Option<Result<T>>>,
    scope: Option<Arc<ScopeState>>,
}

/// A packet, without the type of its closure.
pub(super) trait ResultCell<T> {
    fn take(&mut self) -> Option<Result<T>>;
}

impl<F, T> ResultCell<T> for Packet<F, T> {
    fn take(&mut self) -> Option<Result<T>> {
        let result = self.result.get_mut().take();
        if let (Some(Err(_)), Some(scope)) = (&result, &self.scope) {
            scope.panic_was_handled();
        }
        result
    }
}

impl<F, T> Packet<F, T> {
    pub fn new(main: F, scope: Option<Arc<ScopeState>>) -> Arc<Self> {
        Arc::new(Self { main: UnsafeCell::new(Some(main)), result: UnsafeCell::new(None), scope })
    }
}

impl<F: FnOnce() -> T, T> Job for Packet<F, T> {
    unsafe fn run(self: Arc<Self>) {
        let scope = self.scope.clone();
        // SAFETY: `thread::scope` is inside that cancel scope until we have left, and we drop this before we leave.
        let inherited = scope.as_ref().map(|scope| unsafe { scope.cancel.enter() });
        // The closure is taken inside the catch, so that a large one is copied only once.
        // SAFETY: this is the one run, and the handle leaves both cells alone while we hold our reference.
        let result = catch_unwind(AssertUnwindSafe(|| match unsafe { (*self.main.get()).take() } {
            Some(main) => main(),
            None => sys::fatal("a thread's closure runs once"),
        }));
        drop(inherited);
        if let (Err(_), Some(scope)) = (&result, &scope) {
            scope.thread_panicked();
        }
        // SAFETY: as above.
        unsafe { *self.result.get() = Some(result) };
        // If the handle is gone, this drops the result. That may borrow from the scope, so it comes before `leave`.
        if catch_unwind(AssertUnwindSafe(|| drop(self))).is_err() {
            sys::fatal("thread result panicked on drop");
        }
        if let Some(scope) = scope {
            scope.leave();
        }
    }
}

/// The thread's reference to its packet.
///
/// # Safety
/// All that the packet borrows outlives the job's run.
pub(super) unsafe fn job_of<'a>(packet: Arc<impl Job + 'a>) -> Arc<dyn Job> {
    // SAFETY: only the lifetime changes, and the caller vouches for that.
    unsafe { std::mem::transmute::<Arc<dyn Job + 'a>, Arc<dyn Job>>(packet) }
}
