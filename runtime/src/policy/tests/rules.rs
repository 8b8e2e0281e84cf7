//! The meter, the pace of new threads, the steal rule and the monitor's verdicts, case by case.

use super::machine::{MS, OnCore, US};
use crate::policy::stall::{History, Look, OtherKernelThread, Verdict};
use crate::policy::steal::{self, Glance};
use crate::policy::tuning::{DEFAULT_SLICE, MOST_PAUSES, MOST_STOLEN, STACKS_PER_PAUSE};
use crate::policy::{Class, Ending, Meter, OwnKernelThread, Pace, Usage, class::Kind};
use crate::sys::Instant;
use std::time::Duration;

#[test]
fn time_that_the_kernel_gave_to_others_is_not_charged() {
    let meter = Meter::new(DEFAULT_SLICE);
    meter.start(Instant(0), &OnCore(0));
    assert_eq!(
        meter.measure(Instant(5 * MS), Ending::Preempted, &OnCore(15 * US)),
        Usage { nanos: 15_000, runs: 1, blocked: false }
    );
}

/// A kernel that gives this CPU time and this count of sleeps.
struct Slept(u64, u64);

impl OwnKernelThread for Slept {
    fn cpu_time(&self) -> Duration {
        Duration::from_nanos(self.0)
    }

    fn sleeps(&self) -> u64 {
        self.1
    }
}

#[test]
fn a_run_counts_as_blocked_only_if_it_computes_little_between_sleeps() {
    let is_blocked = |kernel| {
        let meter = Meter::new(DEFAULT_SLICE);
        meter.start(Instant(0), &OnCore(0));
        meter.measure(Instant(100 * MS), Ending::Unseated, &kernel).blocked
    };
    assert_eq!([Slept(10 * US, 1), Slept(MS, 100), Slept(MS, 2)].map(is_blocked), [true, true, false]);
}

#[test]
fn short_runs_are_timed_by_the_batch_until_one_is_long() {
    let meter = Meter::new(DEFAULT_SLICE);
    let measure = |now| meter.measure(Instant(now), Ending::Stopped, &OnCore(now));
    let charges: Vec<_> = (1..=6100).filter(|_| !meter.skip()).map(|run| measure(100 * run).nanos).collect();
    assert_eq!(charges, [6100; 100]);
    let end = 610 * US + 4 * MS;
    assert_eq!(meter.measure(Instant(end), Ending::Preempted, &OnCore(end)).nanos, 4 * MS);
    assert!(!meter.skip());
}

#[test]
fn an_idle_cpu_takes_half_of_a_queue_only_if_a_thread_has_waited_there() {
    let glance = |waiting, picks| Glance { waiting, has_next: false, picks, picks_from_lanes: picks };
    let stolen = |before, after| steal::when_idle(before, after).map(|steal| steal.most);
    assert_eq!(stolen(glance(2, u32::MAX), glance(2, 1)), None, "its own CPU has served both");
    assert_eq!(stolen(glance(9, 0), glance(7, 2)), Some(4));
    assert_eq!(stolen(glance(1000, 0), glance(1000, 0)), Some(MOST_STOLEN));
}

/// A worker's CPU time, and whether it is runnable.
struct Worker(u64, bool);

impl OtherKernelThread for Worker {
    fn cpu_time(&self) -> Duration {
        Duration::from_nanos(self.0)
    }

    fn is_runnable(&self) -> Option<bool> {
        Some(self.1)
    }
}

/// The verdict on a worker that has not switched for `time`.
fn verdict_after(time: u64, look: Look, worker: Worker) -> Verdict {
    let (mut history, look) = (History::default(), Look { slice: DEFAULT_SLICE, ..look });
    history.judge(Look { switches: 1, ..look }, &Worker(0, true));
    history.judge(Look { now: Instant(time), ..look }, &worker)
}

#[test]
fn a_worker_is_stuck_only_if_it_sleeps_or_computes_past_its_ticks() {
    let needed = Look { needed: true, ..Look::default() };
    assert_eq!(verdict_after(100 * US, needed, Worker(0, false)), Verdict::Suspect);
    assert_eq!(verdict_after(MS, needed, Worker(0, false)), Verdict::Blocked);
    assert_eq!(verdict_after(MS, Look::default(), Worker(0, false)), Verdict::Computing, "nobody needs the CPU");
    assert_eq!(verdict_after(50 * MS, needed, Worker(MS, true)), Verdict::Computing, "it only waits for a core");
    assert_eq!(verdict_after(50 * MS, needed, Worker(50 * MS, true)), Verdict::OutOfReach);
    assert_eq!(verdict_after(50 * MS, Look { held: true, ..needed }, Worker(50 * MS, true)), Verdict::Computing);
    assert_eq!(
        verdict_after(3 * MS, Look { ticks_are_failing: true, ..needed }, Worker(US, true)),
        Verdict::OutOfReach
    );
}

#[test]
fn only_new_threads_pause_and_only_for_what_new_stacks_have_earned() {
    // After `saved` quiet starts and a `gap`, each of `waiting` more threads waits ten times.
    let pauses = |saved, gap, waiting, kind| {
        let mut pace = Pace::default();
        (0..saved).for_each(|_| pace.note_new_stack(Instant(0)));
        let start = |_| {
            pace.note_new_stack(Instant(gap));
            (0..10).filter_map(|_| pace.pause(Class::new(1, kind))).count() as u32
        };
        (0..waiting).map(start).sum::<u32>()
    };
    assert_eq!(pauses(0, 0, 4 * STACKS_PER_PAUSE, Kind::Even), 4);
    assert_eq!([MS, 1000 * MS].map(|gap| pauses(10 * STACKS_PER_PAUSE, gap, 3, Kind::Even)), [3, 0]);
    assert_eq!(pauses(1_000_000, 0, 100 * STACKS_PER_PAUSE + 1, Kind::Even), MOST_PAUSES + 100);
    assert_eq!([Kind::InCredit, Kind::InDebt].map(|kind| pauses(1000, 0, 1000, kind)), [0; 2]);
}
