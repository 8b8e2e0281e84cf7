//! Seeded property tests of the five promises.

use super::machine::{Dice, Habit, MS, Machine, OnCore, STEPS, TICK, US};
use crate::policy::stall::{History, Look, OtherKernelThread, Verdict};
use crate::policy::tuning::{ALERT_LOOK_PERIOD, ALERT_TIME, DEFAULT_SLICE, SHORT_LOOK_PERIOD};
use crate::policy::{Cause, Ending, Meter, OwnKernelThread};
use crate::sys::Instant;
use crate::task::{Account, NORMAL};
use std::time::Duration;

const HIGH: u8 = NORMAL - 1;
const LOW: u8 = NORMAL + 1;
const SEEDS: std::ops::Range<u64> = 0..6;

/// Threads that would each take a whole CPU, in every way that there is.
const GREEDY: [Habit; 8] = [
    Habit::Compute,
    Habit::LiveInLibc,
    Habit::Sleep { work: 30 * US, sleep: US },
    Habit::Poll,
    Habit::Yield,
    Habit::Trade(Cause::Woken),
    Habit::Trade(Cause::HandedOver),
    Habit::Respawn,
];

fn longest_wait(machine: &Machine, habit: Habit) -> u64 {
    machine.with_habit(habit).map(|thread| thread.longest_wait.get()).max().unwrap()
}

fn cpu_time_at(machine: &Machine, level: u8) -> u64 {
    machine.threads.iter().filter(|thread| thread.level == level).map(|thread| thread.cpu_time.get()).sum()
}

#[test]
fn a_light_thread_runs_soon_after_it_wakes_however_many_compute() {
    for (seed, (cpus, computing)) in (0..).zip([(1, 10), (1, 1000), (2, 200), (16, 2000), (256, 20_000)]) {
        let mut machine = Machine::new(cpus, seed);
        // It uses half of its share. One of its runs in twenty or so is hit by a tick.
        let light = Habit::Sleep { work: 200 * US, sleep: 400 * US * (computing / cpus) as u64 };
        machine.spawn(2 * cpus, light, NORMAL);
        machine.spawn(computing, Habit::Compute, NORMAL);
        let round = TICK * (computing / cpus) as u64;
        machine.run(3 * round); // until every thread has started
        machine.run(if cpus == 256 { round } else { 10 * round });
        assert!(machine.with_habit(light).all(|thread| thread.runs.get() > 5));
        assert!(longest_wait(&machine, light) <= 3 * TICK, "{cpus} CPUs: {} µs", longest_wait(&machine, light) / US);
    }
}

#[test]
fn a_thread_that_is_over_its_share_waits_in_proportion_to_its_runs() {
    let round = 100 * TICK;
    for (seed, (work, bound)) in SEEDS.zip([(15 * US, 3 * TICK), (200 * US, round / 2)].into_iter().cycle()) {
        let (mut machine, sleeper) = (Machine::new(1, seed), Habit::Sleep { work, sleep: MS });
        machine.spawn(3, sleeper, NORMAL);
        machine.spawn(100, Habit::Compute, NORMAL);
        machine.run(5 * round);
        machine.run(10 * round);
        assert!(longest_wait(&machine, sleeper) < bound, "seed {seed}: {} ms", longest_wait(&machine, sleeper) / MS);
    }
}

#[test]
fn greedy_threads_share_a_cpu_evenly_whether_or_not_ticks_find_them() {
    let never_ticked = Habit::Sleep { work: 700 * US, sleep: US };
    for seed in SEEDS {
        let habits = [Habit::Compute, Habit::LiveInLibc, Habit::Poll, never_ticked];
        let mut machine = Machine::new(1, seed);
        habits.iter().for_each(|&habit| machine.spawn(4, habit, NORMAL));
        machine.run(3000 * MS);
        let times = habits.map(|habit| machine.with_habit(habit).map(|thread| thread.cpu_time.get() / MS).sum::<u64>());
        assert!(times.iter().max().unwrap() < &(2 * times.iter().min().unwrap()), "seed {seed}: {times:?} ms");
    }
}

#[test]
fn no_crowd_of_one_habit_starves_a_thread_of_another() {
    for (seed, crowd) in (0..).zip(GREEDY) {
        for size in [1, 300] {
            let mut machine = Machine::new(1, seed);
            machine.spawn(size, crowd, NORMAL);
            machine.run(10 * MS);
            GREEDY.iter().filter(|&&habit| habit != crowd).for_each(|&habit| machine.spawn(1, habit, NORMAL));
            let run = match crowd {
                Habit::LiveInLibc => 14 * MS,
                Habit::Compute | Habit::Trade(Cause::HandedOver) => TICK,
                _ => 120 * US,
            };
            // A round is one run of every thread, the eight newcomers' included.
            let bound = 5 * (size as u64 * run + 8 * TICK);
            machine.run(3 * bound);
            for habit in GREEDY.into_iter().filter(|&habit| habit != crowd) {
                // A thread in debt sits out a round for each quantum, and crowds that run briefly fill every round.
                let rounds = if matches!(habit, Habit::Compute | Habit::LiveInLibc | Habit::Trade(_)) { 20 } else { 2 };
                let least_runs = machine.with_habit(habit).map(|thread| thread.runs.get()).min().unwrap();
                let wait = longest_wait(&machine, habit);
                assert!(
                    least_runs != 0 && wait < rounds * bound,
                    "{size} of {crowd:?}: {habit:?} waited {} ms",
                    wait / MS
                );
            }
        }
    }
}

#[test]
fn every_thread_of_a_mixed_crowd_runs_within_a_few_rounds() {
    for (seed, (cpus, threads)) in (0..).zip([(1, 30), (2, 500), (7, 100), (64, 1000), (256, 100_000)]) {
        let mut machine = Machine::new(cpus, seed);
        while machine.threads.len() < threads {
            // Nearly all of the largest crowd computes, which makes its rounds cheap to simulate.
            let habit =
                if cpus == 256 && machine.dice.below(200) != 0 { Habit::Compute } else { machine.dice.pick(&GREEDY) };
            machine.spawn(1, habit, NORMAL);
        }
        let round = TICK * threads.div_ceil(cpus) as u64;
        machine.run(if cpus == 256 { 5 * round } else { 12 * round });
        let worst = machine.threads.iter().max_by_key(|thread| thread.longest_wait.get()).unwrap();
        let idle = machine.threads.iter().find(|thread| thread.runs.get() == 0).map(|thread| thread.habit);
        assert_eq!(idle, None, "{cpus} CPUs: a thread never ran");
        assert!(worst.longest_wait.get() < 10 * round, "{cpus} CPUs: {:?} waited too long", worst.habit);
    }
}

#[test]
fn a_higher_priority_gets_nearly_all_of_every_cpu_and_a_lower_one_the_rest() {
    for (seed, cpus) in (0..).zip([1, 2, 8, 256]) {
        let mut machine = Machine::new(cpus, seed);
        machine.spawn(4 * cpus, Habit::Compute, LOW);
        // All on one CPU, from which the others have to take them.
        (0..3 * cpus).for_each(|_| machine.spawn_on(0, Habit::Compute, HIGH));
        machine.run(4000 * MS);
        machine.run(1000 * MS);
        let [high, low] = [HIGH, LOW].map(|level| cpu_time_at(&machine, level));
        assert!((6 * low..30 * low).contains(&high), "{cpus} CPUs: {} ms high, {} ms low", high / MS, low / MS);
    }
}

#[test]
fn higher_threads_that_all_yield_let_the_lowest_one_run() {
    for seed in SEEDS {
        let mut machine = Machine::new(1, seed);
        let yielders = [HIGH, NORMAL].map(|level| (1 + machine.dice.below(5) as usize, level));
        yielders.into_iter().for_each(|(count, level)| machine.spawn(count, Habit::Yield, level));
        machine.spawn(1, Habit::Compute, LOW);
        machine.run(200 * MS);
        assert!(cpu_time_at(&machine, LOW) > 150 * MS, "seed {seed}: {} ms", cpu_time_at(&machine, LOW) / MS);
    }
}

#[test]
fn a_switch_takes_no_more_steps_among_100_000_threads_than_among_100() {
    let steps_per_switch = |threads: usize| {
        let mut machine = Machine::new(1, 1);
        while machine.threads.len() < threads {
            let (habit, level) = (machine.dice.pick(&GREEDY), machine.dice.pick(&[HIGH, NORMAL, LOW]));
            machine.spawn(1, habit, level);
        }
        STEPS.set(0);
        machine.run(10_000 * MS);
        STEPS.get() as f64 / machine.switches as f64
    };
    let (few, many) = (steps_per_switch(100), steps_per_switch(100_000));
    assert!(many < 1.5 * few, "{many:.1} steps, against {few:.1}");
}

/// A worker that computed until `blocked_at`, and has been asleep since.
struct Blocked {
    blocked_at: u64,
}

impl OtherKernelThread for Blocked {
    fn cpu_time(&self) -> Duration {
        Duration::from_nanos(self.blocked_at)
    }

    fn is_runnable(&self) -> Option<bool> {
        Some(false)
    }
}

impl OwnKernelThread for Blocked {
    fn cpu_time(&self) -> Duration {
        Duration::from_nanos(self.blocked_at)
    }

    fn sleeps(&self) -> u64 {
        1
    }
}

/// The mean time for which a job that blocks keeps its CPU, when `threads` threads do `jobs` of them in turn.
fn time_held_by_blocking_jobs(threads: usize, jobs: usize, dice: &mut Dice) -> u64 {
    const TIMER_SLACK: Duration = Duration::from_micros(50);
    let (accounts, mut history) = (Vec::from_iter((0..threads).map(|_| Account::default())), History::default());
    let (start, mut blocked_at) = (Instant(1000 * MS), Instant(0));
    let mut now = start;
    for job in 0..jobs {
        let (account, worker) = (&accounts[job % threads], Blocked { blocked_at: US + dice.below(5 * US) });
        let meter = Meter::new(DEFAULT_SLICE);
        meter.start(now, &OnCore(0));
        let usage = meter.measure(Instant(now.0 + MS + dice.below(MS)), Ending::Unseated, &worker);
        now.0 += worker.blocked_at;
        for switches in std::iter::once(1).chain(std::iter::repeat(0)).take_while(|_| !account.expects_to_block()) {
            let alert = now < blocked_at.plus(ALERT_TIME);
            now = now.plus(TIMER_SLACK + if alert { ALERT_LOOK_PERIOD } else { SHORT_LOOK_PERIOD });
            let look = Look { now, slice: DEFAULT_SLICE, switches, needed: true, alert, ..Look::default() };
            if history.judge(look, &worker) == Verdict::Blocked {
                blocked_at = now;
                break;
            }
        }
        account.charge(usage, now);
    }
    (now.0 - start.0) / jobs as u64
}

#[test]
fn threads_that_block_give_up_their_cpu_about_as_fast_as_they_block() {
    for seed in SEEDS {
        let mut dice = Dice(seed);
        let pool = 1 + dice.below(200) as usize;
        let (pooled, one_each) =
            (time_held_by_blocking_jobs(pool, 20_000, &mut dice), time_held_by_blocking_jobs(2000, 2000, &mut dice));
        assert!(pooled < 10 * US, "seed {seed}: a pool's job keeps its CPU for {pooled} ns");
        assert!(one_each < 100 * US, "seed {seed}: a new thread's job keeps its CPU for {one_each} ns");
    }
}
