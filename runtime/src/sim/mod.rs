//! Finding a concurrency bug from a seed, and replaying it. This needs the cargo feature `sim`.
//!
//! The closure runs again and again on one CPU, each time in another *schedule*. It may use std's own threads, locks,
//! channels and atomics, and any crate. Time is virtual. `docs/simulation.md` is the manual.
//!
//! ```
//! use setpark::sim::{Explorer, replay};
//! use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
//!
//! fn lost_update() {
//!     let count = AtomicU32::new(0);
//!     std::thread::scope(|scope| {
//!         scope.spawn(|| count.store(count.load(SeqCst) + 1, SeqCst));
//!         scope.spawn(|| count.store(count.load(SeqCst) + 1, SeqCst));
//!     });
//!     assert_eq!(count.into_inner(), 2);
//! }
//!
//! # if Explorer::new().schedules(1).run(|| ()).is_ok_and(|report| report.waits_only.is_none()) {
//! let failure = Explorer::new().run(lost_update).unwrap_err();
//! assert_eq!(failure.preemptions(), 1);
//! assert!(replay(failure.seed(), lost_update).is_err());
//! # }
//! ```

mod outcome;
mod settings;

// From the ground up: a seed's `plan`; a `run`, with its `steps` and `clock`, and its `record`; the `simulator` and
// its `director`, which carry a run out on the real scheduler; a `session` of runs; and the `search` among them.
cfg_if::cfg_if! {
    if #[cfg(green)] {
        mod clock;
        mod crash;
        mod director;
        mod explore;
        mod phase;
        mod plan;
        mod record;
        mod run;
        mod search;
        mod session;
        mod simulator;
        mod steps;
        mod story;
    } else {
        mod unsupported;
        use unsupported as explore;
    }
}

pub use outcome::{Failure, FailureKind, Report};

use settings::Settings;
use std::io::{self, Write};
use std::sync::{Arc, Once};
use std::{env, ffi::OsString};

/// Runs `test` in 1,000 schedules. If `SETPARK_SEED` is set, it replays that one instead.
///
/// # Panics
/// With the [`Failure`], if any schedule fails or none can be run.
#[track_caller]
pub fn check(test: impl Fn() + Send + Sync + 'static) {
    match Explorer::new().run(test) {
        Err(failure) => panic!("{failure}"),
        Ok(report) if report.waits_only.is_some() => {
            static SAID: Once = Once::new();
            // Not `eprintln!`, which the harness hides when a test passes.
            SAID.call_once(|| _ = writeln!(io::stderr(), "setpark::sim: {report}"));
        }
        Ok(_) => {}
    }
}

/// As [`Explorer::replay`], with the default settings.
///
/// # Errors
/// If the schedule fails, or cannot be run.
pub fn replay(seed: u64, test: impl Fn() + Send + Sync + 'static) -> Result<(), Failure> {
    Explorer::new().replay(seed, test)
}

/// Settings for an exploration.
#[derive(Clone, Debug, Default)]
#[must_use = "an explorer does nothing until it runs"]
pub struct Explorer(Settings);

impl Explorer {
    /// An explorer with the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many schedules to try. The default is 1,000.
    pub fn schedules(self, schedules: usize) -> Self {
        Self(Settings { schedules, ..self.0 })
    }

    /// How long a schedule may go on before it is a livelock. The default is 1,000,000.
    ///
    /// A step is an access to memory that threads could share, or some fifty jumps without one.
    pub fn max_steps(self, max_steps: u64) -> Self {
        Self(Settings { max_steps, ..self.0 })
    }

    /// Whether the threads that the test spawns may panic. By default that is a failure, even if the panic is caught.
    pub fn allow_panics(self, allow_panics: bool) -> Self {
        Self(Settings { allow_panics, ..self.0 })
    }

    /// Whether to switch threads only at spawns, wakes, yields and waits, and not between instructions.
    ///
    /// The code then runs at full speed, but most races go unseen. It is always so on CPUs other than x86-64.
    pub fn waits_only(self, waits_only: bool) -> Self {
        Self(Settings { waits_only, ..self.0 })
    }

    /// Runs `test` in one schedule after another, until one fails. If `SETPARK_SEED` is set, it replays that one.
    ///
    /// # Errors
    /// If a schedule fails, or none can be run.
    pub fn run(&self, test: impl Fn() + Send + Sync + 'static) -> Result<Report, Failure> {
        if self.0.schedules == 0 {
            return Err(Failure::setup("0 schedules would test nothing; give schedules at least 1"));
        }
        let (settings, test) = (self.checked()?, Arc::new(test));
        match seed_in_environment()? {
            Some(seed) => explore::replay(settings, seed, test),
            None => explore::explore(settings, test),
        }
        .map_err(with_command)
    }

    /// Runs `test` in the schedule of `seed`, which came from this binary and these settings.
    ///
    /// The test first runs once in a plain schedule, as it did in the search, so that its statics are initialised. A
    /// schedule that passes is tried three times.
    ///
    /// # Errors
    /// If the schedule fails, or cannot be run.
    pub fn replay(&self, seed: u64, test: impl Fn() + Send + Sync + 'static) -> Result<(), Failure> {
        explore::replay(self.checked()?, seed, Arc::new(test)).map(drop).map_err(with_command)
    }

    fn checked(&self) -> Result<Settings, Failure> {
        match self.0.max_steps {
            0 => Err(Failure::setup("no test can end in 0 steps; give max_steps at least 1")),
            _ => Ok(self.0.clone()),
        }
    }
}

fn seed_in_environment() -> Result<Option<u64>, Failure> {
    let Some(value) = env::var_os("SETPARK_SEED") else { return Ok(None) };
    let text = value.to_string_lossy().trim().replace('_', "").to_lowercase();
    let seed = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16));
    seed.map(Some).map_err(|_| {
        Failure::setup(format!("SETPARK_SEED is {value:?}; set it to the number that a failure printed, or unset it"))
    })
}

/// Adds the command that replays a failure. The test harness names each test's thread after it.
fn with_command(mut failure: Failure) -> Failure {
    if failure.kind == FailureKind::Setup {
        return failure;
    }
    let program = env::current_exe().unwrap_or_default();
    let here =
        env::current_dir().ok().and_then(|here| Some(std::path::Path::new(".").join(program.strip_prefix(here).ok()?)));
    let arguments: Vec<OsString> = match std::thread::current().name().filter(|name| *name != "main") {
        Some(test) => vec![test.into(), "--exact".into(), "--include-ignored".into()],
        None => env::args_os().skip(1).collect(),
    };
    let words: Vec<_> = [here.unwrap_or(program).into()].iter().chain(&arguments).map(for_the_shell).collect();
    let seed = failure.seed;
    failure.closing += &format!("To replay seed {seed}:\n    SETPARK_SEED={seed} {}", words.join(" "));
    failure
}

fn for_the_shell(word: &OsString) -> String {
    let word = word.to_string_lossy();
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "_-./:=".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
