//! A runtime and its builder.

use super::engine::Engine;
use super::settings::Settings;
use super::thread::{self, JoinHandle};
use crate::sched::Metrics;
use crate::sys::Clock;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::{fmt, io, time::Duration};

/// Runs `f` in a green thread on the default runtime, and returns its result.
///
/// The default runtime starts on first use, with the settings in `SETPARK_CPUS` and `SETPARK_SLICE_US`. Threads that
/// `f` leaves running go on, as detached threads do. Inside a green thread this parks only that thread. Called from an
/// OS thread, it gives `f` at least as much stack as that thread has.
///
/// ```
/// let mut total = 0;
/// setpark::run(|| total = setpark::thread::spawn(|| 40).join().unwrap() + 2);
/// assert_eq!(total, 42);
/// ```
///
/// # Panics
/// If `f` panics, or if the runtime cannot start. [`Runtime::builder`] returns that error instead.
#[track_caller]
pub fn run<F, T>(f: F) -> T
where
    F: FnOnce() -> T + Send,
    T: Send,
{
    match Engine::default_runtime() {
        Ok(engine) => thread::run_on(engine, f),
        Err(error) => panic!("setpark cannot start: {error}"),
    }
}

/// The counters of the caller's runtime, or else of the default one. They are all zero until that has started.
///
/// ```
/// let before = setpark::metrics();
/// setpark::run(|| println!("{:?}, after {before:?}", setpark::metrics()));
/// ```
#[must_use]
pub fn metrics() -> Metrics {
    Engine::of_caller().map_or_else(Metrics::default, Engine::metrics)
}

/// A set of CPUs and the green threads on them. Several can coexist, and their threads can share locks.
///
/// Dropping it disturbs no thread: its kernel threads end once its last green thread has.
///
/// ```
/// use std::time::Duration;
///
/// let runtime = setpark::Runtime::builder().cpus(2).time_slice(Duration::from_millis(5)).build()?;
/// assert_eq!(runtime.run(|| 6 * 7), 42);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Runtime {
    engine: Engine,
}

impl UnwindSafe for Runtime {}
impl RefUnwindSafe for Runtime {}

impl Runtime {
    /// A builder with the default settings.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// As [`run`], on this runtime. Threads that `f` spawns join this runtime too.
    #[track_caller]
    pub fn run<F, T>(&self, f: F) -> T
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        thread::run_on(self.engine.surviving(), f)
    }

    /// As [`thread::spawn`], on this runtime, whichever thread calls it. Threads that `f` spawns join this runtime too.
    ///
    /// ```
    /// let runtime = setpark::Runtime::builder().cpus(1).build()?;
    /// let answer = runtime.spawn(|| 6 * 7);
    /// drop(runtime); // the thread goes on
    /// assert_eq!(answer.join().unwrap(), 42);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Panics
    /// If the thread cannot be made.
    #[track_caller]
    pub fn spawn<F, T>(&self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        thread::spawn_on(self.engine.surviving(), f)
    }

    /// The runtime's counters.
    pub fn metrics(&self) -> Metrics {
        self.engine.metrics()
    }

    /// Whether the runtime's threads are green. If not, each of them gets an OS thread.
    #[must_use]
    pub fn is_green(&self) -> bool {
        matches!(self.engine.surviving(), Engine::Green(_))
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Engine::Green(green) = self.engine.surviving() {
            green.abandon();
        }
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime").field("metrics", &self.metrics()).finish_non_exhaustive()
    }
}

/// Settings for a [`Runtime`]. Each overrides its variable in the environment.
#[derive(Clone, Debug, Default)]
#[must_use = "a builder does nothing until it builds"]
pub struct Builder(pub(crate) Settings);

impl Builder {
    /// How many threads run at once, from 1 to 1,024. The default is `SETPARK_CPUS`, or else
    /// [`available_parallelism`](std::thread::available_parallelism).
    pub fn cpus(self, cpus: usize) -> Self {
        Self(Settings { cpus: Some(cpus), ..self.0 })
    }

    /// How long a thread runs before others get a turn, from 10 µs to 60 s. The default is `SETPARK_SLICE_US`, or
    /// else 2 ms.
    pub fn time_slice(self, slice: Duration) -> Self {
        Self(Settings { slice: Some(slice), ..self.0 })
    }

    /// The clock that measures slices. The default is [`Clock::Cpu`], or [`Clock::Wall`] for a slice under 1 ms.
    pub fn clock(self, clock: Clock) -> Self {
        Self(Settings { clock: Some(clock), ..self.0 })
    }

    /// The most spare workers, which take over the CPU of a thread that blocks in the kernel. The default is 10,000.
    ///
    /// With 0, such a thread holds its CPU, and no more threads than CPUs ever run at once. A program can then
    /// deadlock on a lock of some C library whose holder was preempted.
    pub fn max_spares(self, spares: usize) -> Self {
        Self(Settings { max_spares: Some(spares), ..self.0 })
    }

    /// The bytes of stack for a thread that does not ask for [its own size](thread::Builder::stack_size). The default
    /// is `RUST_MIN_STACK`, as in std, or else 2 MiB.
    pub fn stack_size(self, size: usize) -> Self {
        Self(Settings { stack_size: Some(size), ..self.0 })
    }

    /// Whether `std::thread::spawn` on one of the runtime's threads makes a green thread, in other people's crates too.
    /// The default is `SETPARK_ADOPT`, or else false. It needs the `routing` feature.
    ///
    /// A thread that needs the kernel to know it, for its affinity or its signal mask, should come from
    /// [`thread::spawn_os`].
    ///
    /// ```
    /// let runtime = setpark::Runtime::builder().adopt_std_threads(true).build()?;
    /// assert_eq!(runtime.run(|| std::thread::spawn(|| 6 * 7).join().unwrap()), 42);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn adopt_std_threads(self, adopt: bool) -> Self {
        Self(Settings { adopt_std_threads: Some(adopt), ..self.0 })
    }

    /// For setpark's own tests: unnamed threads start as they do outside a test, and their output is not captured.
    #[doc(hidden)]
    pub fn without_capture(mut self) -> Self {
        self.0.start_through_std = Some(false);
        self
    }

    /// Starts the runtime.
    ///
    /// # Errors
    /// If a setting or a `SETPARK_` variable is out of range or malformed, or if the kernel refuses a thread or a
    /// timer. The message names the cause and the fix.
    pub fn build(self) -> io::Result<Runtime> {
        Engine::start(&self.0).map(|engine| Runtime { engine })
    }

    /// Starts the default runtime with these settings. That is the one which [`run`] uses, and which a thread joins if
    /// its spawner has no runtime.
    ///
    /// ```
    /// setpark::Runtime::builder().cpus(2).build_default()?;
    /// assert_eq!(setpark::thread::spawn(|| 6 * 7).join().unwrap(), 42);
    /// assert!(setpark::Runtime::builder().build_default().is_err());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`build`](Self::build), or `AlreadyExists` if the default runtime has started.
    pub fn build_default(self) -> io::Result<()> {
        let too_late = "the default runtime has already started; call build_default once, before any spawn or run";
        Engine::start_default(&self.0)?
            .then_some(())
            .ok_or_else(|| io::Error::new(io::ErrorKind::AlreadyExists, too_late))
    }
}
