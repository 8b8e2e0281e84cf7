//! Making a thread: green, or an OS thread where green ones cannot run.

use super::handle::Thread;
use super::join::{JoinHandle, Joinable};
use super::packet::{Packet, ScopeState, job_of};
use crate::api::engine::Engine;
use crate::api::green;
use crate::policy::Cause;
use crate::sched;
use crate::task::{Job, Masked, Priority, Task, Wait};
use std::{io, panic::Location, sync::Arc};

/// Spawns a thread on the caller's runtime, or from an OS thread on the default one.
///
/// # Panics
/// If the thread cannot be made. [`Builder::spawn`] returns the error instead.
#[track_caller]
pub fn spawn<F, T>(f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    expect_spawned(Builder::new().spawn(f))
}

/// As [`std::thread::spawn`], but it makes an OS thread even in a runtime that
/// [adopts std's threads](crate::Builder::adopt_std_threads).
///
/// Use it for code that needs the state which the kernel keeps for each thread, such as a signal mask or an affinity.
///
/// ```
/// use setpark::thread;
///
/// assert!(!setpark::run(|| thread::spawn_os(thread::is_green).join().unwrap()));
/// ```
///
/// # Panics
/// If the kernel refuses the thread.
#[track_caller]
pub fn spawn_os<F, T>(f: F) -> std::thread::JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    expect_spawned(green::without_adoption(|| std::thread::Builder::new().spawn(f)))
}

#[track_caller]
pub(super) fn expect_spawned<H>(spawned: io::Result<H>) -> H {
    match spawned {
        Ok(handle) => handle,
        Err(error) => panic!("failed to spawn thread: {error}"),
    }
}

/// As `spawn`, on `engine`.
#[track_caller]
pub(crate) fn spawn_on<T: Send + 'static>(engine: Engine, f: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    // SAFETY: nothing is borrowed.
    JoinHandle(expect_spawned(unsafe { Builder::new().start(Some(engine), None, f) }))
}

/// Settings for a new thread.
///
/// ```
/// let deep = setpark::thread::Builder::new().name("parser".into()).stack_size(32 << 20).spawn(|| 7)?;
/// assert_eq!(deep.join().unwrap(), 7);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug, Default)]
#[must_use = "a builder does nothing until it spawns"]
pub struct Builder {
    name: Option<String>,
    stack_size: Option<usize>,
    priority: Priority,
}

impl Builder {
    /// A builder of an unnamed thread with the runtime's stack size.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the thread. The name may not hold a NUL.
    pub fn name(self, name: String) -> Self {
        Self { name: Some(name), ..self }
    }

    /// Sets the bytes of stack, which are rounded up to a power of two from 64 KiB to 64 GiB. Only the pages that the
    /// thread touches use memory.
    pub fn stack_size(self, size: usize) -> Self {
        Self { stack_size: Some(size), ..self }
    }

    /// Sets the priority that the thread starts with.
    pub fn priority(self, priority: Priority) -> Self {
        Self { priority, ..self }
    }

    /// Spawns the thread.
    ///
    /// # Errors
    /// If the stack size is absurd, if address space, mappings or memory have run out, or if the default runtime is
    /// needed and cannot start. The message names the cause, and the running threads go on.
    ///
    /// # Panics
    /// If the name holds a NUL.
    #[track_caller]
    pub fn spawn<F, T>(self, f: F) -> io::Result<JoinHandle<T>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        // SAFETY: nothing is borrowed.
        unsafe { self.spawn_unchecked(f) }
    }

    /// As [`spawn`](Self::spawn), without the bounds on lifetimes.
    ///
    /// # Safety
    /// All that `f` and its result borrow outlives the thread.
    #[track_caller]
    pub unsafe fn spawn_unchecked<F, T>(self, f: F) -> io::Result<JoinHandle<T>>
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        // SAFETY: as the caller promised. The lifetime that we erase is the closure's, which the thread drops.
        unsafe {
            let thread = self.start(None, None, f)?;
            Ok(JoinHandle(std::mem::transmute::<Joinable<'_, T>, Joinable<'static, T>>(thread)))
        }
    }

    /// # Safety
    /// All that `f` and its result borrow outlives the thread's use of them.
    #[track_caller]
    pub(super) unsafe fn start<'a, F, T>(
        self,
        engine: Option<Engine>,
        scope: Option<&Arc<ScopeState>>,
        f: F,
    ) -> io::Result<Joinable<'a, T>>
    where
        F: FnOnce() -> T + Send + 'a,
        T: Send + 'a,
    {
        assert!(
            self.name.as_ref().is_none_or(|name| !name.contains('\0')),
            "thread name may not contain interior null bytes"
        );
        let packet = Packet::new(f, scope.cloned());
        // SAFETY: the closure and result are `Send`, and the caller vouches for what they borrow.
        let (thread, native) = unsafe { self.launch(engine, scope.map(Arc::as_ref), job_of(packet.clone())) }?;
        Ok(Joinable { thread, packet, native })
    }

    /// The part of `start` that is not generic, and so is compiled only once.
    ///
    /// # Safety
    /// `job` may be run once, on any thread.
    #[track_caller]
    unsafe fn launch(
        self,
        engine: Option<Engine>,
        scope: Option<&ScopeState>,
        job: Arc<dyn Job>,
    ) -> io::Result<(Thread, Option<Box<std::thread::JoinHandle<()>>>)> {
        let engine = Engine::of_simulation().or(engine).or_else(Engine::of_caller);
        let engine = engine.map_or_else(Engine::default_runtime, Ok)?;
        let (promise, os_stack_size) = match engine {
            Engine::Green(green) => (Some(green.reserve(self.stack_size)?), 0),
            Engine::Os { stack_size } => (None, self.stack_size.map_or(Ok(stack_size), green::round_stack_size)?),
        };
        // One reference is the handle's, and one the thread's own.
        let unlisted = sched::new_task(2).map_err(|error| {
            io::Error::new(error.kind(), format!("no memory for another thread's task ({error}); check ulimit -v"))
        })?;
        let thread = Thread { task: unlisted.get() };
        // SAFETY: the task is new, so nobody has borrowed its name.
        unsafe { thread.task.set_name(self.name) };
        green::note_spawn(thread.task, thread.name(), Location::caller());
        if self.priority != Priority::Normal {
            thread.set_priority(self.priority);
        }
        scope.inspect(|scope| scope.enter());
        let Some(promise) = promise else {
            // SAFETY: as the caller promised.
            let native = unsafe { spawn_native(engine, &thread, os_stack_size, job) };
            return native
                .inspect_err(|_| _ = scope.map(ScopeState::leave))
                .map(|native| (thread, Some(Box::new(native))));
        };
        // SAFETY: the task is new, and the caller is a thread of the runtime, holds it, or uses the default one.
        unsafe { promise.start(unlisted, job) };
        Ok((thread, None))
    }
}

/// # Safety
/// `job` may be run once, on any thread, and `thread`'s task has a second reference for it.
unsafe fn spawn_native(
    engine: Engine,
    thread: &Thread,
    stack_size: usize,
    job: Arc<dyn Job>,
) -> io::Result<std::thread::JoinHandle<()>> {
    struct Start(&'static Task, Arc<dyn Job>);
    // SAFETY: the caller vouches for the job.
    unsafe impl Send for Start {}
    let start = Start(thread.task, job);
    let mut builder = std::thread::Builder::new().stack_size(stack_size);
    if let Some(name) = thread.name() {
        builder = builder.name(name.into());
    }
    let spawned = builder.spawn(move || {
        let Start(task, job) = { start };
        engine.claim_caller();
        // SAFETY: as the caller promised.
        unsafe {
            sched::adopt(task);
            job.run();
            // For `join_cancellable`, which cannot wait in std's `join`.
            sched::deliver(&Masked::new(), Wait::wake(&task.exit), Cause::Woken);
        }
    });
    spawned.map_err(|error| {
        // SAFETY: no thread took the second reference.
        unsafe { sched::release(thread.task) };
        let limits = "check ulimit -u, ulimit -v and vm.max_map_count, or ask for a smaller stack_size";
        io::Error::new(error.kind(), format!("the kernel refused another OS thread: {error}; {limits}"))
    })
}
