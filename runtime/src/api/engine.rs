//! What a runtime runs its threads on, and which runtime a spawn goes to.

use super::green::Green;
use super::settings::{Checked, Settings};
use crate::sched::Metrics;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::{cell::Cell, io};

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
        Self::launch(settings.check()?, Green::prepare()?)
    }

    fn launch(settings: Checked, green: bool) -> io::Result<Self> {
        if green { Green::start(settings).map(Self::Green) } else { Ok(Self::Os { stack_size: settings.stack_size }) }
    }

    /// Starts the default runtime, and says whether this call did so. After a failure, the next call tries again.
    pub fn start_default(settings: &Settings) -> io::Result<bool> {
        static STARTING: Mutex<()> = Mutex::new(());
        // `prepare` may need the loader's lock, so it must come before ours: a library's constructor that spawns a
        // thread holds the loader's lock while it waits here.
        let (settings, green) = (settings.check()?, Green::prepare()?);
        let _starting = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(DEFAULT.get().is_none() && DEFAULT.set(Self::launch(settings, green)?).is_ok())
    }

    /// The default runtime's engine, which this starts if nobody has.
    pub fn default_runtime() -> io::Result<Self> {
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

    pub fn metrics(self) -> Metrics {
        match self {
            Self::Green(green) => green.metrics(),
            Self::Os { .. } => Metrics::default(),
        }
    }
}
