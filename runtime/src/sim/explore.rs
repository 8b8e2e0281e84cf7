//! An exploration: search until a schedule fails, see that it repeats, and cut it down.

use super::outcome::{Failure, FailureKind, Report};
use super::plan::{MOST_POINTS, Plan, Point, seed_of};
use super::record::Record;
use super::search::{Search, cut_down};
use super::session::{Session, Test, with_session};
use super::settings::Settings;
use super::simulator::Options;
use std::{fmt::Write, sync::Arc, time::Duration};

/// How long the first deadlock must last, in real time. A thread outside the simulation may be about to end it.
const PATIENCE: Duration = Duration::from_millis(200);
/// Runs of a seed before it is held not to fail. The first may be the first use of some static, or be held up by
/// another test's use of a lock of the whole process.
const TRIES: usize = 3;
/// Failures that do not repeat, before the search gives up on one that does. A bug may first show in the very schedule
/// that initialises some static, such as parking_lot's table of waiters.
const MOST_UNREPEATED: usize = 10;
/// Schedules that go into looking for a failure with no preemption, and the most for one with fewer than it has. That is
/// as hard as the first search, so it gets as many.
const SCHEDULES_FOR_NONE: usize = 60;
const SCHEDULES_FOR_FEWER: usize = 1000;

pub fn explore(settings: Settings, test: Test) -> Result<Report, Failure> {
    with_session(test, move |session| Exploration::new(session, &settings).search())
}

pub fn replay(settings: Settings, seed: u64, test: Test) -> Result<Report, Failure> {
    with_session(test, move |session| Exploration::new(session, &settings).replay(seed))
}

struct Exploration<'a> {
    session: &'a Session,
    schedules: usize,
    options: Options,
    waits_only: Option<String>,
}

/// A schedule that failed.
struct Found {
    seed: u64,
    kind: FailureKind,
    record: Record,
}

impl Found {
    fn of(seed: u64, record: Record) -> Option<Self> {
        Some(Self { seed, kind: record.failure?, record })
    }

    fn preemptions(&self) -> usize {
        self.record.preempted_at.len()
    }
}

impl<'a> Exploration<'a> {
    fn new(session: &'a Session, settings: &Settings) -> Self {
        let &Settings { schedules, max_steps, allow_panics, waits_only } = settings;
        let waits_only = waits_only.then(|| "the explorer was told to".into()).or_else(|| session.why_untraced());
        let (traced, patience) = (waits_only.is_none(), Duration::ZERO);
        let options = Options { seed: None, traced, max_steps, allow_panics, detailed: false, patience };
        Self { session, schedules, options, waits_only }
    }

    fn search(&self) -> Result<Report, Failure> {
        let (mut search, options) = (Search::new(usize::MAX), Options { patience: PATIENCE, ..self.options });
        let (mut schedules, mut unrepeated) = (0, Vec::new());
        while unrepeated.len() < MOST_UNREPEATED
            && let Some((more, found)) = self.find(&mut search, self.schedules - schedules, options, None)?
        {
            schedules += more;
            // If the first schedule no longer passes, this one has spoilt some static, and the rest would fail for that.
            let is_spoilt = schedules != 1 && self.run(0, options)?.failure.is_some();
            let same =
                |again: &Found| again.kind == found.kind && again.record.preempted_at == found.record.preempted_at;
            if !is_spoilt && let Some(again) = self.run_in_detail(found.seed, same)? {
                return Err(self.failure(self.simplify(again)?, schedules, true));
            }
            unrepeated.push((found, schedules));
            if is_spoilt || schedules == 1 && self.run(0, options)?.failure.is_some() {
                break;
            }
        }
        match unrepeated.into_iter().next() {
            Some((first, schedules)) => Err(self.failure(first, schedules, false)),
            None => Ok(Report { schedules: self.schedules, waits_only: self.waits_only.clone() }),
        }
    }

    /// Cuts a failure down, and then looks for one of its kind with fewer preemptions still.
    fn simplify(&self, mut found: Found) -> Result<Found, Failure> {
        found = self.cut_down(found)?;
        while let Some(most) = found.preemptions().min(MOST_POINTS + 1).checked_sub(1) {
            let budget = if most == 0 { SCHEDULES_FOR_NONE } else { self.schedules.min(SCHEDULES_FOR_FEWER) };
            let mut search = Search::new(most);
            let Some((_, fewer)) = self.find(&mut search, budget, self.options, Some(found.kind))? else { break };
            match self.run_in_detail(fewer.seed, |again| again.kind == found.kind && again.preemptions() <= most)? {
                Some(fewer) => found = fewer,
                None => break,
            }
        }
        Ok(found)
    }

    fn replay(&self, seed: u64) -> Result<Report, Failure> {
        if seed != 0 {
            // Every search begins with this, so statics have had the same first use as they had there.
            self.run(0, self.options)?;
        }
        match self.run_in_detail(seed, |_| true)? {
            None => Ok(Report { schedules: 1, waits_only: self.waits_only.clone() }),
            Some(found) if Plan::of_seed(seed).is_walk() => Err(self.failure(self.cut_down(found)?, 1, true)),
            Some(found) => Err(self.failure(found, 1, true)),
        }
    }

    fn run(&self, seed: u64, options: Options) -> Result<Record, Failure> {
        self.session.run(Plan::of_seed(seed), Options { seed: Some(seed), ..options })
    }

    /// The first schedule that fails, in the way of `kind` if that is given, and how many that took.
    fn find(
        &self,
        search: &mut Search,
        budget: usize,
        options: Options,
        kind: Option<FailureKind>,
    ) -> Result<Option<(usize, Found)>, Failure> {
        for schedules in 1..=budget {
            let seed = search.next_seed();
            let record = self.run(seed, options)?;
            if record.failure.is_none() {
                search.learn(seed, &record.preempted_at, || self.session.races(record.preempted_at.last().copied()));
            } else if kind.is_none() || kind == record.failure {
                return Ok(Found::of(seed, record).map(|found| (schedules, found)));
            }
        }
        Ok(None)
    }

    fn run_in_detail(&self, seed: u64, wanted: impl Fn(&Found) -> bool) -> Result<Option<Found>, Failure> {
        let mut disturbed = None;
        for _ in 0..TRIES {
            let record = self.run(seed, Options { detailed: true, ..self.options })?;
            match Found::of(seed, record).filter(&wanted) {
                // A wait for another test's lock changes the schedule, so a run without one is better.
                Some(found) if found.record.outside.static_lock => disturbed = disturbed.or(Some(found)),
                Some(found) => return Ok(Some(found)),
                None => {}
            }
        }
        Ok(disturbed)
    }

    /// Removes the preemptions that the failure does not need. If too many are left for a seed, it keeps its own.
    fn cut_down(&self, found: Found) -> Result<Found, Failure> {
        let order = Plan::of_seed(found.seed).order;
        let fails = |points: &[Point], detailed| {
            let record = self.session.run(Plan::exactly(order, points), Options { detailed, ..self.options });
            record.ok().filter(|record| record.failure == Some(found.kind))
        };
        let points = cut_down(found.record.preempted_at.clone(), |points| Some(fails(points, false)?.preempted_at));
        let fewer = match seed_of(order, &points) {
            Some(seed) if seed == found.seed => None,
            Some(seed) => self.run_in_detail(seed, |again| again.kind == found.kind)?,
            None => fails(&points, true).and_then(|record| Found::of(found.seed, record)),
        };
        Ok(fewer.unwrap_or(found))
    }

    fn failure(&self, found: Found, schedules: usize, repeats: bool) -> Failure {
        let (preemptions, Found { seed, kind, record }) = (found.preemptions(), found);
        let what = match kind {
            FailureKind::Deadlock => "a deadlock".into(),
            FailureKind::Livelock => {
                format!("a livelock: threads still ran after {} steps (see max_steps)", self.options.max_steps)
            }
            _ => String::from("a panic"),
        };
        let plural = if preemptions == 1 { "" } else { "s" };
        let opening = format!(
            "setpark::sim: schedule {schedules}, cut down to {preemptions} preemption{plural}, ends in {what}\n"
        );
        let opening = if repeats { opening } else { opening.replace("cut down to", "with") };
        let mut closing = String::new();
        if let Some(why) = &self.waits_only {
            let _ = writeln!(closing, "Threads were switched at waits only, because {why}.");
        }
        if kind == FailureKind::Deadlock && (record.outside.escaped || record.outside.socket) {
            let _ = writeln!(closing, "It may only be waiting for a slow socket, OS thread or process.");
        }
        if !repeats {
            let _ =
                writeln!(closing, "The failure did not repeat when its seed was run again. The likely cause is that");
            let _ = writeln!(closing, "  - {}.", record.outside.causes().join(", or\n  - "));
        }
        Failure { kind, seed, schedules, preemptions, repeats, opening, story: Some(Arc::new(record)), closing }
    }
}
