//! The order of one run queue, case by case.

use super::machine::{Habit, Lane, TICK, Thread, US};
use crate::policy::tuning::{DEFAULT_SLICE, PRIORITY_WEIGHT, THRONG};
use crate::policy::{Cause, Classes, Lanes, Runnable, Usage};
use crate::sys::Instant;
use crate::task::NORMAL;
use std::rc::Rc;

const NOW: Instant = Instant(0);

fn pick(lanes: &mut Lanes<Lane>) -> Rc<Thread> {
    lanes.pick(None).unwrap().0
}

/// Runs the next thread until it is preempted after `nanos`, queues it again, and returns its level.
fn run_next(lanes: &mut Lanes<Lane>, nanos: u64) -> u8 {
    let (thread, usage) = (pick(lanes), Usage { nanos, runs: 1, blocked: false });
    let level = thread.level;
    thread.account().charge(usage, NOW);
    lanes.charge(thread.account().class(), usage, true);
    lanes.push(thread, Cause::Preempted, NOW);
    level
}

/// A thread that is in no lane, and has all the credit that one can have.
fn started(index: usize) -> Rc<Thread> {
    let mut lanes = Lanes::new(DEFAULT_SLICE);
    lanes.push(Thread::new(Habit::Compute, NORMAL, index, index), Cause::Spawned, NOW);
    pick(&mut lanes)
}

#[test]
fn a_thread_that_owes_less_than_a_quantum_passes_those_that_wait_for_a_round() {
    let (mut lanes, debtor) = (Lanes::new(DEFAULT_SLICE), started(0));
    while debtor.account().balance.get() > 0 {
        debtor.account().charge(Usage { nanos: US, runs: 1, blocked: false }, NOW);
    }
    lanes.push(started(1), Cause::Preempted, NOW);
    lanes.push(debtor, Cause::Outranked, NOW);
    assert_eq!(pick(&mut lanes).index, 0);
}

#[test]
fn a_round_ends_though_its_threads_come_straight_back_without_a_debt() {
    let mut lanes = Lanes::new(DEFAULT_SLICE);
    let debtor = started(0);
    debtor.account().charge(Usage { nanos: 20 * DEFAULT_SLICE.as_nanos() as u64, runs: 1, blocked: false }, NOW);
    lanes.push(debtor, Cause::Preempted, NOW);
    lanes.push(started(1), Cause::Preempted, NOW);
    let mut turns = (0..100).map(|_| {
        let thread = pick(&mut lanes);
        lanes.push(thread.clone(), Cause::Preempted, NOW);
        thread.index
    });
    assert!(turns.any(|index| index == 0));
}

#[test]
fn a_thread_that_has_started_waits_for_a_few_new_ones_but_not_for_a_throng() {
    // Each new thread runs for a quarter of a slice.
    let passed_by = |new_threads: u32| {
        let mut lanes = Lanes::new(DEFAULT_SLICE);
        (1..=new_threads as usize)
            .for_each(|n| lanes.push(Thread::new(Habit::Compute, NORMAL, n, n), Cause::Spawned, NOW));
        lanes.push(started(0), Cause::Yielded, NOW);
        let usage = Usage { nanos: DEFAULT_SLICE.as_nanos() as u64 / 4, runs: 1, blocked: false };
        let run = || {
            let thread = pick(&mut lanes);
            lanes.charge(thread.account().class(), usage, false);
            thread.index
        };
        std::iter::repeat_with(run).take_while(|&index| index != 0).count() as u32
    };
    assert_eq!([THRONG, 10 * THRONG].map(passed_by), [THRONG, 4]);
}

#[test]
fn low_threads_get_their_part_however_often_they_move() {
    let runs_at_each_level = |runs_between_moves| {
        let (mut lanes, mut runs) = (Lanes::<Lane>::new(DEFAULT_SLICE), [0; 3]);
        (0..3).for_each(|level| lanes.push(Thread::new(Habit::Compute, level, 0, 0), Cause::Spawned, NOW));
        for run in 1..=2560 {
            runs[usize::from(run_next(&mut lanes, TICK))] += 1;
            if run % runs_between_moves == 0 {
                let mut victim = std::mem::replace(&mut lanes, Lanes::new(DEFAULT_SLICE));
                let arrears = victim.arrears(Classes::ALL);
                while let Some(thread) = victim.take_first(Classes::ALL) {
                    lanes.push(thread, Cause::Moved, NOW);
                }
                lanes.take_on(arrears, victim.occupied());
            }
        }
        runs
    };
    for runs_between_moves in [1, 5, 50, 5000] {
        let [high, normal, low] = runs_at_each_level(runs_between_moves);
        assert!(high >= 2200 && normal >= 140 && low >= 9, "{high}, {normal}, {low} at {runs_between_moves}");
    }
}

#[test]
fn a_stalled_queue_is_not_paid_again_at_each_steal() {
    let slice = DEFAULT_SLICE.as_nanos() as u64;
    let (high, low) = (NORMAL - 1, NORMAL + 1);
    let [mut thief, mut victim] = [(); 2].map(|()| Lanes::<Lane>::new(DEFAULT_SLICE));
    thief.push(Thread::new(Habit::Compute, high, 0, 0), Cause::Spawned, NOW);
    victim.push(Thread::new(Habit::Compute, high, 0, 0), Cause::Spawned, NOW);
    (0..200).for_each(|_| victim.push(Thread::new(Habit::Compute, low, 0, 0), Cause::Spawned, NOW));
    // The victim stalls just as its low threads are due a slice.
    (0..PRIORITY_WEIGHT).for_each(|_| assert_eq!(run_next(&mut victim, slice), high));

    let mut low_runs = 0;
    for _ in 0..160 {
        let arrears = victim.arrears(Classes::at(low));
        thief.push(victim.take_first(Classes::at(low)).unwrap(), Cause::Moved, NOW);
        thief.take_on(arrears, victim.occupied());
        low_runs += u32::from(run_next(&mut thief, slice) == low);
    }
    assert!((9..=11).contains(&low_runs), "low threads had {low_runs} slices of 160");
}
