//! The green engine. The rest of `api`, apart from `alarm` and `process`, also works without green threads.

use super::process;
use super::settings::Checked;
use crate::sched::scheduler::{Config, Scheduler};
use crate::sched::{self, Metrics, events, launch};
use crate::stack;
use crate::sys::{self, fork, signal};
use crate::task::{Job, Task, Unlisted, local};
use std::sync::{Arc, atomic::Ordering::Relaxed};
use std::{io, panic::Location};

pub use crate::sched::run_next_if_new;

/// A runtime that has green threads.
#[derive(Clone, Copy)]
pub struct Green(&'static Scheduler);

impl Green {
    /// Readies the process for green threads, and says whether it can have them. It may take the loader's lock.
    pub fn prepare() -> io::Result<bool> {
        if fork::is_child() {
            return Ok(false);
        }
        crate::debug::configure()?;
        crate::routing::read_environment().map_err(|message| io::Error::new(io::ErrorKind::InvalidInput, message))?;
        Ok(process::enter()?.is_some())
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
        fork::has_workers()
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

/// Names the calling process. It is never 0, and it changes in the child of a `fork`.
pub fn process_number() -> u64 {
    fork::Process::current().0
}

/// The bytes of stack that the caller was given, if it is an OS thread and they can be told.
pub fn callers_stack_size() -> Option<usize> {
    (!local().is_green()).then(sys::caller_stack_size).flatten()
}
