//! `setpark::sim` beside shuttle, on the classic bugs of `tests/sim/bugs.rs`. It prints a Markdown table.
//!
//!     cargo run --release --manifest-path benches/sim/Cargo.toml 2> /dev/null
//!
//! shuttle describes each failure on standard error.

// The same source is built once on std's types and once on shuttle's.
#![allow(clippy::duplicate_mod)]

use setpark::sim::{Explorer, FailureKind};
use shuttle::scheduler::{PctScheduler, RandomScheduler, Scheduler};
use shuttle::{Config, FailurePersistence, MaxSteps, Runner};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{panic, time::Instant};

#[path = "../../../tests/sim"]
mod on_std {
    use std::{hint, sync, thread};
    pub mod bugs;
}

#[path = "../../../tests/sim"]
mod on_shuttle {
    use shuttle::{hint, sync, thread};
    #[allow(unused)]
    pub mod bugs;
}

use on_std::bugs::{Program, with_bugs};

/// A search gives up after this many schedules, and a schedule after this many steps.
const MOST_SCHEDULES: usize = 10_000;
const MOST_STEPS: usize = 10_000;
/// Searches for each bug. Each of shuttle's has its own seed; setpark's differ only as addresses do.
const SEARCHES: u64 = 5;
/// Schedules of each mended twin that are timed.
const TIMED_SCHEDULES: usize = 2000;
/// The depth of bug that PCT looks for: two preemptions.
const PCT_DEPTH: usize = 3;

struct Bug {
    name: &'static str,
    kind: FailureKind,
    on_std: Program,
    on_shuttle: Program,
}

macro_rules! list {
    ($($name:ident: $kind:ident,)*) => {
        [$(Bug {
            name: stringify!($name),
            kind: FailureKind::$kind,
            on_std: on_std::bugs::$name,
            on_shuttle: on_shuttle::bugs::$name,
        }),*]
    };
}

#[derive(Clone, Copy)]
enum Checker {
    Setpark,
    Random,
    Pct,
}

impl Checker {
    /// How many schedules had run by the first that failed, if one did.
    fn run(self, bug: &Bug, mended: bool, schedules: usize, seed: u64) -> Option<usize> {
        match self {
            Self::Setpark => {
                let (explorer, program) =
                    (Explorer::new().schedules(schedules).max_steps(MOST_STEPS as u64), bug.on_std);
                let failure = explorer.run(move || program(mended)).err()?;
                assert_eq!(failure.kind(), bug.kind, "{failure}");
                Some(failure.schedules())
            }
            Self::Random => run_shuttle(RandomScheduler::new_from_seed(seed, schedules), bug.on_shuttle, mended),
            Self::Pct => run_shuttle(PctScheduler::new_from_seed(seed, PCT_DEPTH, schedules), bug.on_shuttle, mended),
        }
    }

    /// The median of the searches.
    fn schedules_to_failure(self, bug: &Bug) -> Option<usize> {
        median((0..SEARCHES).map(|seed| self.run(bug, false, MOST_SCHEDULES, seed)))
    }

    /// `None` if the mended twin raises an alarm.
    fn schedules_a_second(self, bug: &Bug) -> Option<usize> {
        let start = Instant::now();
        let alarm = self.run(bug, true, TIMED_SCHEDULES, 0);
        alarm.is_none().then(|| (TIMED_SCHEDULES as f64 / start.elapsed().as_secs_f64()) as usize)
    }
}

fn run_shuttle(scheduler: impl Scheduler + 'static, program: Program, mended: bool) -> Option<usize> {
    let mut config = Config::new();
    (config.max_steps, config.failure_persistence) = (MaxSteps::FailAfter(MOST_STEPS), FailurePersistence::None);
    let begun = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&begun);
    let test = move || {
        counted.fetch_add(1, Relaxed);
        program(mended);
    };
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| Runner::new(scheduler, config).run(test)));
    outcome.is_err().then(|| begun.load(Relaxed))
}

/// `None` counts as more than any number.
fn median(values: impl Iterator<Item = Option<usize>>) -> Option<usize> {
    let mut values: Vec<_> = values.collect();
    values.sort_by_key(|value| value.unwrap_or(usize::MAX));
    values[values.len() / 2]
}

fn print_row(name: &str, row: &[Option<usize>]) {
    let cells = row.iter().map(|cell| cell.map_or("none".into(), |number| number.to_string()));
    println!("| {name} | {} |", Vec::from_iter(cells).join(" | "));
}

fn main() {
    let checkers = [Checker::Setpark, Checker::Random, Checker::Pct];
    println!("| Bug | Schedules to fail: setpark | random | PCT | Schedules a second: setpark | random | PCT |");
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let rows = with_bugs!(list).map(|bug| {
        let searches = checkers.map(|checker| checker.schedules_to_failure(&bug));
        let row = [searches, checkers.map(|checker| checker.schedules_a_second(&bug))].concat();
        print_row(&format!("`{}`", bug.name), &row);
        row
    });
    let medians = (0..rows[0].len()).map(|column| median(rows.iter().map(|row| row[column])));
    print_row("median", &Vec::from_iter(medians));
}
