//! What a runtime runs its threads on, how its settings are checked, and the default runtime.

use crate::sched::scheduler::{Config, Scheduler};
use crate::sched::{self, launch};
use crate::stack;
use crate::sys::glibc::Block;
use crate::sys::{Clock, Platform, fork, signal};
use crate::task::{Masked, local, overflow, preempt, registry};
use std::cell::Cell;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, Once, OnceLock, PoisonError};
use std::{env, io, ptr, time::Duration};

const CPUS: RangeInclusive<usize> = 1..=1024;
/// With a shorter slice, a worker would spend most of its time handling ticks.
const SLICE: RangeInclusive<Duration> = Duration::from_micros(10)..=Duration::from_secs(60);
/// The kernel rounds this up to its own tick, which is 4 ms at the common 250 Hz.
pub const DEFAULT_SLICE: Duration = Duration::from_millis(2);
/// No kernel's CPU-time timers are finer than this.
const FINEST_CPU_SLICE: Duration = Duration::from_millis(1);
const DEFAULT_SPARES: usize = 10_000;
/// The size that std gives its threads.
const DEFAULT_STACK: usize = 2 << 20;

/// This process is the child of a `fork`, and has none of its parent's workers.
static FORKED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The engine that spawned the calling OS thread, if any did.
    static MAKER: Cell<Option<Engine>> = const { Cell::new(None) };
}

/// Settings as the program gave them.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub cpus: Option<usize>,
    pub slice: Option<Duration>,
    pub clock: Option<Clock>,
    pub max_spares: Option<usize>,
    pub stack_size: Option<usize>,
}

#[derive(Clone, Copy)]
pub enum Engine {
    Green(&'static Scheduler),
    /// Each thread gets an OS thread.
    Os {
        stack_class: u8,
    },
}

impl Engine {
    pub fn start(settings: &Settings) -> io::Result<Self> {
        let config = settings.settle()?;
        let os = Self::Os { stack_class: config.stack_class };
        if FORKED.load(Relaxed) {
            return Ok(os);
        }
        crate::debug::configure()?;
        let Some(platform) = Platform::detect()? else { return Ok(os) };
        static HOOKS: Once = Once::new();
        HOOKS.call_once(|| install_hooks(platform));
        launch::launch(config).map(Self::Green)
    }

    /// The engine that made the calling thread, or else the default runtime's.
    #[inline]
    pub fn of_caller() -> io::Result<Self> {
        sched::current_scheduler().map(Self::Green).or_else(|| MAKER.get()).map_or_else(Self::default_runtime, Ok)
    }

    /// Notes that this engine spawned the calling OS thread, so that the thread's own spawns use it too.
    pub fn adopt_caller(self) {
        MAKER.set(Some(self));
    }

    /// The default runtime's engine. It starts on first use and never stops. If it fails, the next call tries again.
    pub fn default_runtime() -> io::Result<Self> {
        static DEFAULT: OnceLock<Engine> = OnceLock::new();
        static STARTING: Mutex<()> = Mutex::new(());
        if FORKED.load(Relaxed) {
            return Self::start(&Settings::default());
        }
        if let Some(&engine) = DEFAULT.get() {
            return Ok(engine);
        }
        let _starting = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
        let engine = DEFAULT.get().copied().map_or_else(|| Self::start(&Settings::default()), Ok)?;
        Ok(*DEFAULT.get_or_init(|| engine))
    }

    /// This engine, or OS threads in the child of a `fork`, which has none of its parent's workers.
    pub fn surviving(self) -> Self {
        match self {
            Self::Green(scheduler) if FORKED.load(Relaxed) => {
                Self::Os { stack_class: scheduler.stack_class.load(Relaxed) }
            }
            engine => engine,
        }
    }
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

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

/// Reads a variable that holds a whole number in `range`.
fn variable(name: &str, unit: &str, range: RangeInclusive<u128>) -> io::Result<Option<u64>> {
    let Some(text) = env::var_os(name) else { return Ok(None) };
    let (least, most) = range.into_inner();
    let number = text.to_str().and_then(|text| text.parse::<u64>().ok());
    number.filter(|&number| (least..=most).contains(&number.into())).map(Some).ok_or_else(|| {
        invalid(format!("{name} is {text:?}; set it to a whole number of {unit} from {least} to {most}, or unset it"))
    })
}

/// As std does, this follows `RUST_MIN_STACK` if that is a number.
fn default_stack_class() -> io::Result<u8> {
    let bytes = env::var("RUST_MIN_STACK").ok().and_then(|text| text.parse().ok());
    stack::class_of(bytes.unwrap_or(DEFAULT_STACK)).map_err(|error| invalid(format!("RUST_MIN_STACK: {error}")))
}

impl Settings {
    /// Fills the gaps from the environment and the defaults, and checks the result.
    fn settle(&self) -> io::Result<Config> {
        let (fewest, most) = CPUS.into_inner();
        let cpus = match self.cpus {
            Some(cpus) if CPUS.contains(&cpus) => cpus,
            Some(cpus) => {
                return Err(invalid(format!(
                    "a runtime cannot have {cpus} CPUs; give cpus a number from {fewest} to {most}"
                )));
            }
            None => match variable("SETPARK_CPUS", "CPUs", fewest as u128..=most as u128)? {
                Some(cpus) => cpus as usize,
                None => std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(most)),
            },
        };
        let (shortest, longest) = SLICE.into_inner();
        let slice = match self.slice {
            Some(slice) if SLICE.contains(&slice) => slice,
            Some(slice) => {
                let message =
                    format!("a time slice of {slice:?} cannot work; give time_slice from {shortest:?} to {longest:?}");
                return Err(invalid(message));
            }
            None => variable("SETPARK_SLICE_US", "microseconds", shortest.as_micros()..=longest.as_micros())?
                .map_or(DEFAULT_SLICE, Duration::from_micros),
        };
        Ok(Config {
            cpus,
            slice,
            clock: self.clock.unwrap_or(if slice < FINEST_CPU_SLICE { Clock::Wall } else { Clock::Cpu }),
            max_spares: self.max_spares.unwrap_or(DEFAULT_SPARES),
            stack_class: self.stack_size.map_or_else(default_stack_class, stack::class_of)?,
            blocked_signals: signal::blocked(),
        })
    }
}
