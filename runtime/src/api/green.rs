//! The green engine. Nothing else in `api` but the alarm names the scheduler, the stacks or the process's hooks.

use super::settings::Checked;
use crate::sched::scheduler::{Config, Scheduler};
use crate::sched::{self, Metrics, events, launch};
use crate::stack;
use crate::sys::glibc::Block;
use crate::sys::{Platform, fork, signal};
use crate::task::{Job, Masked, Task, Unlisted, local, overflow, preempt, registry};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::{io, panic::Location, ptr};

pub use crate::sched::run_next_if_new;

/// This process is the child of a `fork`, and has none of its parent's workers.
static FORKED: AtomicBool = AtomicBool::new(false);

/// A runtime that has green threads.
#[derive(Clone, Copy)]
pub struct Green(&'static Scheduler);

impl Green {
    /// Readies the process for green threads, and says whether it can have them. It may take the loader's lock.
    pub fn prepare() -> io::Result<bool> {
        if FORKED.load(Relaxed) {
            return Ok(false);
        }
        crate::debug::configure()?;
        let Some(platform) = Platform::detect()? else { return Ok(false) };
        static HOOKS: Once = Once::new();
        HOOKS.call_once(|| install_hooks(platform));
        Ok(true)
    }

    /// Starts a runtime, once `prepare` has said that it can.
    pub fn start(settings: Checked) -> io::Result<Self> {
        let Checked { cpus, slice, clock, max_spares, stack_size } = settings;
        let (stack_class, blocked_signals) = (stack::class_of(stack_size)?, signal::blocked());
        launch::launch(Config { cpus, slice, clock, max_spares, stack_class, blocked_signals }).map(Self)
    }

    /// The runtime that the caller is a green thread of.
    #[inline]
    pub fn of_caller() -> Option<Self> {
        sched::current_scheduler().map(Self)
    }

    /// False in the child of a `fork`, which has none of the runtime's workers.
    pub fn has_workers(self) -> bool {
        !FORKED.load(Relaxed)
    }

    /// The bytes of stack for a thread that does not ask for its own size.
    pub fn stack_size(self) -> usize {
        // ORDERING: Relaxed, as it was set before the runtime was shared.
        1 << self.0.stack_class.load(Relaxed)
    }

    /// Reserves a stack for a new thread. The error names the limit that was met.
    #[inline]
    pub fn reserve(self, stack_size: Option<usize>) -> io::Result<Promise> {
        self.0.reserve(stack_size.map(stack::class_of).transpose()?).map(Promise)
    }

    pub fn metrics(self) -> Metrics {
        Metrics::of(self.0)
    }

    /// Lets the runtime stop once its last thread has ended.
    pub fn abandon(self) {
        launch::abandon(self.0);
    }
}

/// A stack that a new thread is sure to get.
pub struct Promise(sched::spawn::Promise);

impl Promise {
    /// Makes `thread` runnable. It will run `job`, and then drop one of its task's references.
    ///
    /// # Safety
    /// The task is new, `job` may be run once on any thread, and the runtime has a live thread or `Runtime`.
    #[inline]
    pub unsafe fn start(self, thread: Unlisted, job: Arc<dyn Job>) {
        // SAFETY: as the caller promised.
        unsafe { self.0.start(thread, job) }
    }
}

/// The bytes of stack that a thread gets if it asks for `bytes`, or an error if that is absurd.
pub fn round_stack_size(bytes: usize) -> io::Result<usize> {
    stack::class_of(bytes).map(|class| 1 << class)
}

/// Tells dumps, events and the timeline of a new thread of either kind.
#[inline]
pub fn note_spawn(task: &'static Task, name: Option<&str>, place: &'static Location<'static>) {
    task.set_spawned_at(place);
    task.activity.begin();
    events::note_spawn(task, name, place);
}

/// Installs the signal handlers and other process-wide hooks that green threads need.
fn install_hooks(platform: &Platform) {
    /// The child has one kernel thread and no timers. If that was a green thread, it is an OS thread from now on.
    extern "C" fn in_child_of_fork() {
        // ORDERING: Relaxed, as there is no other thread yet.
        FORKED.store(true, Relaxed);
        fork::forget_workers();
        // SAFETY: this is the child, and the runtime never forks under a guard.
        unsafe { registry::reset_after_fork() };
        let masked = Masked::new();
        masked.local().host.set(ptr::null());
        masked.local().stack.set(ptr::null());
    }
    preempt::install();
    overflow::install();
    platform.glibc.wrap_setxid(|| local().host().map(|host| Block(host.home)));
    crate::routing::enable();
    fork::note_workers();
    // SAFETY: the handler only stores to the caller's own words and to flags.
    unsafe { libc::pthread_atfork(None, None, Some(in_child_of_fork)) };
}
