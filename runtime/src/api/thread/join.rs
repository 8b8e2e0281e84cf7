//! A thread's closure and result, which share one allocation, and the handle that waits for them.

use super::scope::ScopeState;
use super::{Result, Thread};
use crate::activity::Reason;
use crate::interrupt::{self, Masked};
use crate::machine::{clock::Moment, sys};
use crate::sched::{self, record::Job, spawn::run_next_if_new};
use std::cell::UnsafeCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, sync::Arc};

/// The thread holds one reference until it has stored the result, and the handle holds the other.
pub(super) struct Packet<F, T> {
    main: UnsafeCell<Option<F>>,
    result: UnsafeCell<Option<Result<T>>>,
    scope: Option<Arc<ScopeState>>,
}

/// A packet, without the type of its closure.
pub(super) trait Outcome<T> {
    fn take(&mut self) -> Option<Result<T>>;
}

impl<F, T> Outcome<T> for Packet<F, T> {
    fn take(&mut self) -> Option<Result<T>> {
        let result = self.result.get_mut().take();
        if let (Some(Err(_)), Some(scope)) = (&result, &self.scope) {
            scope.panic_was_handled();
        }
        result
    }
}

impl<F: FnOnce() -> T, T> Packet<F, T> {
    pub fn new(main: F, scope: Option<Arc<ScopeState>>) -> Arc<Self> {
        Arc::new(Self { main: UnsafeCell::new(Some(main)), result: UnsafeCell::new(None), scope })
    }

    /// The thread's half. It owns a reference, which only running it drops.
    pub fn into_job(self: Arc<Self>) -> Job {
        Job { run: Self::run, data: Arc::into_raw(self).cast() }
    }

    /// # Safety
    /// `data` is from `into_job`, and this is its one use.
    unsafe fn run(data: *const ()) {
        // SAFETY: as the caller promised. The handle leaves both cells alone while we hold our reference.
        let packet = unsafe { Arc::from_raw(data.cast::<Self>()) };
        let scope = packet.scope.clone();
        // SAFETY: as above. The closure is taken inside the catch, so that a large one is copied only once.
        let result = catch_unwind(AssertUnwindSafe(|| match unsafe { (*packet.main.get()).take() } {
            Some(main) => main(),
            None => sys::fatal("a thread's closure runs once"),
        }));
        if let (Err(_), Some(scope)) = (&result, &scope) {
            scope.thread_panicked();
        }
        // SAFETY: as above.
        unsafe { *packet.result.get() = Some(result) };
        // If the handle is gone this drops the result, which may borrow from the scope: so before the scope hears.
        if catch_unwind(AssertUnwindSafe(|| drop(packet))).is_err() {
            sys::fatal("thread result panicked on drop");
        }
        if let Some(scope) = scope {
            scope.leave();
        }
    }
}

/// What both kinds of join handle are.
pub(super) struct Joinable<'a, T> {
    pub thread: Thread,
    pub packet: Arc<dyn Outcome<T> + 'a>,
    /// Present where each thread has an OS thread.
    pub native: Option<Box<std::thread::JoinHandle<()>>>,
}

// SAFETY: only `Send` closures and results are spawned, and a shared handle reaches neither.
unsafe impl<T: Send> Send for Joinable<'_, T> {}
// SAFETY: as above.
unsafe impl<T: Send> Sync for Joinable<'_, T> {}

impl<T> Joinable<'_, T> {
    #[track_caller]
    pub fn join(self) -> Result<T> {
        interrupt::assert_may_park();
        assert!(!std::ptr::eq(self.thread.record, sched::current()), "a thread cannot join itself: it would deadlock");
        self.wait()
    }

    /// Joins without a panic. A masked caller blocks its worker.
    #[track_caller]
    pub fn wait(mut self) -> Result<T> {
        let record = self.thread.record;
        if let Some(native) = self.native.take() {
            // The closure's panic is in the packet.
            let _ = native.join();
        } else if record.exit.outcome().is_none() {
            let _waiting = sched::waiting_for(Reason::Join, record.id() as usize);
            let mut masked = Masked::new();
            run_next_if_new(&masked, record);
            sched::block(&mut masked, &record.exit, Moment::NEVER);
        }
        Arc::get_mut(&mut self.packet)
            .and_then(Outcome::take)
            .unwrap_or_else(|| sys::fatal("a thread ended without a result"))
    }

    pub fn is_finished(&self) -> bool {
        Arc::strong_count(&self.packet) == 1
    }
}

/// The right to wait for a thread and take its result. Dropping it detaches the thread.
pub struct JoinHandle<T>(pub(super) Joinable<'static, T>);

// SAFETY: a handle exists only for a `Send` result. The bound is left off because std's handle has none.
unsafe impl<T> Send for JoinHandle<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for JoinHandle<T> {}

impl<T> JoinHandle<T> {
    /// The thread's handle.
    #[must_use]
    pub fn thread(&self) -> &Thread {
        &self.0.thread
    }

    /// Waits for the thread to end, its thread-locals' destructors included. Returns its result, or its panic.
    ///
    /// # Panics
    /// If the caller is that thread, or holds a `SpinLock` or the interrupt mask.
    #[track_caller]
    pub fn join(self) -> Result<T> {
        self.0.join()
    }

    /// Whether the thread's closure has returned, so that [`join`](Self::join) will be quick.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").finish_non_exhaustive()
    }
}
