//! What an exploration returns.

use std::{error::Error, fmt, io, path::Path, sync::Arc};

/// An exploration that found nothing wrong.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// How many schedules ran.
    pub schedules: usize,
    /// Why threads were switched only at spawns, wakes, yields and waits, if that was so.
    pub waits_only: Option<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "no failure in {} schedules", self.schedules)?;
        self.waits_only
            .as_ref()
            .map_or(Ok(()), |why| write!(f, ", which switched threads at waits only, because {why}"))
    }
}

/// What went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FailureKind {
    /// A thread panicked.
    Panic,
    /// Every thread waits, and none has a deadline. A lost wake-up ends so.
    Deadlock,
    /// The threads were still running at the step limit.
    Livelock,
    /// A thread kept the CPU for ten seconds of real time, in the kernel or under a mask.
    Stalled,
    /// Nothing was explored: there are no green threads here, or a setting is wrong.
    Setup,
}

/// A failing schedule, as the simulator keeps it.
pub trait Story: fmt::Display + Send + Sync {
    fn write_timeline(&self, path: &Path) -> io::Result<()>;
}

/// An exploration that found a bug, or could not run.
///
/// It displays, with `{}` or `{:?}`, as the cause, the schedule with its source lines, and the command that replays it.
#[derive(Clone)]
pub struct Failure {
    pub(super) kind: FailureKind,
    pub(super) seed: u64,
    pub(super) schedules: usize,
    pub(super) preemptions: usize,
    pub(super) repeats: bool,
    /// What comes before the schedule, and after it.
    pub(super) opening: String,
    pub(super) story: Option<Arc<dyn Story>>,
    pub(super) closing: String,
}

impl Failure {
    pub(super) fn setup(why: impl fmt::Display) -> Self {
        let (opening, closing) = (format!("setpark::sim cannot run: {why}"), String::new());
        let kind = FailureKind::Setup;
        Self { kind, seed: 0, schedules: 0, preemptions: 0, repeats: false, opening, story: None, closing }
    }

    /// What went wrong.
    pub fn kind(&self) -> FailureKind {
        self.kind
    }

    /// The seed of the schedule, for [`replay`](super::replay) or `SETPARK_SEED`. It holds for this binary only.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// How many schedules had run by the first that failed.
    pub fn schedules(&self) -> usize {
        self.schedules
    }

    /// How many preemptions the schedule has, now that it is cut down.
    pub fn preemptions(&self) -> usize {
        self.preemptions
    }

    /// Whether the schedule failed in the same way when it was run again.
    pub fn repeats(&self) -> bool {
        self.repeats
    }

    /// Writes the schedule as a timeline, which <https://ui.perfetto.dev> opens. A step is shown as a microsecond.
    ///
    /// # Errors
    /// If the file cannot be written, or no schedule was recorded.
    pub fn write_timeline(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let story = self.story.as_ref().ok_or_else(|| io::Error::other("this failure has no schedule to write"))?;
        story.write_timeline(path.as_ref())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.opening)?;
        self.story.as_ref().map_or(Ok(()), |story| write!(f, "\n{story}"))?;
        f.write_str(&self.closing)
    }
}

/// As `Display`, so that `unwrap` prints the schedule.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Error for Failure {}
