//! What a runtime runs its threads on, and which runtime a spawn goes to.

use super::green::{self, Green};
use super::settings::{Checked, Settings};
use crate::sched::Metrics;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::{cell::Cell, io, time::Duration};

/// How often a thread looks whether another has finished starting the default runtime, which takes about this long.
const START_POLL: Duration = Duration::from_micros(200);

/// The default runtime's engine, which never stops.
static DEFAULT: OnceLock<Engine> = OnceLock::new();

thread_local! {
    /// The engine that spawned the calling OS thread, if any did.
    static MAKER: Cell<Option<Engine>> = const { Cell::new(None) };
}

#[derive(Clone, Copy)]
pub enum Engine {
    Green(Green),
    /// Each thread gets an OS thread.
    Os {
        stack_size: usize,
    },
}

impl Engine {
    pub fn start(settings: &Settings) -> io::Result<Self> {
        Self::launch(settings.check(green::round_stack_size)?, Green::prepare()?)
    }

    fn launch(settings: Checked, green: bool) -> io::Result<Self> {
        if green { Green::start(settings).map(Self::Green) } else { Ok(Self::Os { stack_size: settings.stack_size }) }
    }

    /// Starts the default runtime, and says whether this call did so. After a failure, the next call tries again.
    pub fn start_default(settings: &Settings) -> io::Result<bool> {
        // `prepare` may need the loader's lock, so it must come before ours: a library's constructor that spawns a
        // thread holds the loader's lock while it waits here.
        let (settings, green) = (settings.check(green::round_stack_size)?, Green::prepare()?);
        let _starting = StartLock::acquire();
        Ok(DEFAULT.get().is_none() && DEFAULT.set(Self::launch(settings, green)?).is_ok())
    }

    /// The default runtime's engine, which this starts if nobody has.
    pub fn default_runtime() -> io::Result<Self> {
        if let Some(simulation) = Self::of_simulation() {
            return Ok(simulation);
        }
        if DEFAULT.get().is_none() {
            Self::start_default(&Settings::default())?;
        }
        Ok(DEFAULT.wait().surviving())
    }

    /// The engine that spawned the calling thread, or else the default runtime's if that has started.
    #[inline]
    pub fn of_caller() -> Option<Self> {
        let other = || MAKER.get().or_else(|| DEFAULT.get().map(|engine| engine.surviving()));
        Green::of_caller().map(Self::Green).or_else(other)
    }

    /// The caller's engine, if the caller is simulated. It stands in for any other, where a thread would go unseen.
    #[inline]
    pub fn of_simulation() -> Option<Self> {
        #[cfg(feature = "sim")]
        if crate::task::local().simulation.get().is_some() {
            return Green::of_caller().map(Self::Green);
        }
        None
    }

    /// Notes that this engine spawned the calling OS thread, so that the thread's own spawns use it too.
    pub fn claim_caller(self) {
        MAKER.set(Some(self));
    }

    /// This engine, or OS threads in the child of a `fork`, which has none of its parent's workers.
    pub fn surviving(self) -> Self {
        match self {
            Self::Green(green) if !green.has_workers() => Self::Os { stack_size: green.stack_size() },
            engine => engine,
        }
    }

    /// The bytes of stack for a thread that does not ask for its own size.
    pub fn stack_size(self) -> usize {
        match self {
            Self::Green(green) => green.stack_size(),
            Self::Os { stack_size } => stack_size,
        }
    }

    pub fn metrics(self) -> Metrics {
        match self {
            Self::Green(green) => green.metrics(),
            Self::Os { .. } => Metrics::default(),
        }
    }
}

/// The right to start the default runtime.
///
/// Rejected: a `Mutex`, which stays locked for ever in a child that was forked while another thread held it.
struct StartLock;

/// The number of the process in which a thread holds the lock, or 0. To any other process the lock is free.
static START_LOCK: AtomicU64 = AtomicU64::new(0);

impl StartLock {
    fn acquire() -> Self {
        let process = green::process_number();
        // ORDERING: Acquire pairs with the Release in `drop`, and shows whether the last holder set `DEFAULT`.
        while START_LOCK.swap(process, Acquire) == process {
            std::thread::sleep(START_POLL);
        }
        Self
    }
}

impl Drop for StartLock {
    fn drop(&mut self) {
        START_LOCK.store(0, Release);
    }
}
