//! The green engine. The rest of `api`, apart from `alarm` and `process`, also works without green threads.

use super::process;
use super::settings::Checked;
use crate::routing::threads;
use crate::sched::scheduler::{Config, Scheduler};
use crate::sched::{self, Metrics, events, launch};
use crate::stack;
use crate::sys::{self, fork, signal};
use crate::task::{Job, Task, Unlisted, local};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, atomic::AtomicBool};
use std::{io, panic::Location};

pub use crate::routing::threads::without_adoption;
pub use crate::sched::run_next_if_new;

/// A runtime that has green threads.
#[derive(Clone, Copy)]
pub struct Green(&'static Scheduler);

impl Green {
    /// Readies the process for green threads, and says whether it can have them. It may take the loader's lock.
    pub fn prepare() -> io::Result<bool> {
        static ENABLED: AtomicBool = AtomicBool::new(false);
        if !fork::begin_start() {
            return Ok(false);
        }
        crate::debug::configure()?;
        crate::routing::read_environment().map_err(|message| io::Error::new(io::ErrorKind::InvalidInput, message))?;
        let green = process::enter()?.is_some();
        // ORDERING: Acquire and Release carry what `enable` did. Callers that race all call it, and so need no lock.
        if green && !ENABLED.load(Acquire) {
            crate::routing::enable();
            ENABLED.store(true, Release);
        }
        Ok(green)
    }

    /// Starts a runtime, once `prepare` has said that it can.
    pub fn start(settings: Checked) -> io::Result<Self> {
        let Checked { cpus, slice, clock, max_spares, stack_size, adopts_std_threads, starts_through_std } = settings;
        if adopts_std_threads && !threads::is_enabled() {
            sys::warn(format_args!("setpark: std's threads stay OS threads, because pthread_create is not routed"));
        }
        let (stack_class, blocked_signals) = (stack::class_of(stack_size)?, signal::blocked());
        launch::launch(Config {
            cpus,
            slice,
            clock,
            max_spares,
            stack_class,
            adopts_std_threads,
            starts_through_std,
            blocked_signals,
        })
        .map(Self)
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
        let stack = self.0.reserve(stack_size.map(stack::class_of).transpose()?)?;
        Ok(Promise { stack, through_std: self.0.starts_through_std.load(Relaxed) })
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
pub struct Promise {
    stack: sched::spawn::Promise,
    through_std: bool,
}

impl Promise {
    /// Makes `thread` runnable. It will run `job`, and then drop one of its task's references.
    ///
    /// # Safety
    /// The task is new, `job` may be run once on any thread, and the runtime has a live thread or `Runtime`.
    #[inline]
    pub unsafe fn start(self, thread: Unlisted, job: Arc<dyn Job>) {
        // SAFETY: as the caller promised. The thread's own reference keeps its name.
        unsafe {
            let name = thread.get().name();
            let job = if self.through_std || name.is_some() { threads::through_std(job, name) } else { job };
            self.stack.start(thread, job);
        }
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
