//! One run of the test: its threads, and the rules for who goes next and for how long.
//!
//! A thread keeps the CPU until it waits, yields or ends, until the plan preempts it, or until its slice is over. Most
//! orders then pick the runnable thread with the best *rank*. Ranks start out random, and a thread that gives way goes
//! last, which keeps a preempted thread out for as long as can be (as in PCT). One order in four picks at random.
//!
//! A slice is counted in loops, not in time. A thread's *window* closes when it has been at one instruction
//! `WINDOW` times. If it found much the same bytes at the same addresses each time it is spinning, and gives way.

use super::clock::Clock;
use super::plan::{Plan, Point, mix};
use super::steps::{Step, Steps};
use crate::sys::Instant;
use crate::task::Reason;

/// More than the 100 spins that std's locks make before they park.
const WINDOW: u32 = 128;
/// A window with fewer steps of progress than this was a spin. Its first time round the loop counts for some.
const FEWEST_CHANGES: u32 = WINDOW / 2;
const WINDOWS_PER_SLICE: u32 = 16;
/// What counts towards the step limit, beside one for each access. These are about their shares of real time.
const COMPUTE_STEPS: u64 = 20;
const TURN_STEPS: u64 = 10;
const TICK_STEPS: u64 = 2000;
/// The most preemptions in a random walk. The list may not grow during a step.
const MOST_PREEMPTIONS: usize = 1000;
/// The worker has room for this many threads, so that it need not allocate while one is preempted in the allocator.
pub const USUAL_THREADS: usize = 64;

/// Why a turn ended.
#[derive(Clone, Copy)]
pub enum End {
    Preempted(Step),
    Spun,
    SliceOver,
    Yielded,
    Parked(Option<Reason>),
    Exited,
}

#[derive(Default)]
struct Thread {
    runnable: bool,
    /// The lowest runs first.
    rank: u64,
    window: u32,
    changes: u32,
    /// Its last window was a spin, and it has not waited since.
    spinning: bool,
}

pub struct Run {
    plan: Plan,
    /// By number: 0 is the main thread, and the rest follow in the order of their spawns.
    threads: Vec<Thread>,
    /// How many of them are runnable. The running one is not counted.
    runnable: usize,
    pub running: usize,
    /// The thread that has just had to give way, and so is not to be picked at random.
    passed_over: Option<usize>,
    /// Numbers drawn for choices, and for the program.
    choices: u64,
    draws: u64,
    last_rank: u64,
    pub clock: Clock,
    /// Whether a slice has ended that the clock has yet to be charged for.
    owes_time: bool,
    pub steps_taken: u64,
    pub preempted_at: Vec<Point>,
}

impl Run {
    pub fn new(plan: Plan) -> Self {
        Self {
            plan,
            threads: Vec::with_capacity(USUAL_THREADS),
            runnable: 0,
            running: 0,
            passed_over: None,
            choices: 0,
            draws: 0,
            last_rank: u32::MAX.into(),
            clock: Clock::new(),
            owes_time: false,
            steps_taken: 0,
            preempted_at: Vec::with_capacity(MOST_PREEMPTIONS),
        }
    }

    pub fn stop_preempting(&mut self) {
        self.plan = Plan::exactly(self.plan.order, &[]);
    }

    pub fn add_thread(&mut self) {
        let rank = mix(self.plan.order, self.threads.len() as u64) >> u32::BITS;
        self.threads.push(Thread { rank, ..Thread::default() });
    }

    pub fn make_runnable(&mut self, thread: usize) {
        self.threads[thread].runnable = true;
        self.runnable += 1;
    }

    /// Picks the thread for the next turn.
    pub fn choose(&mut self) -> Option<usize> {
        let passed_over = self.passed_over.take().filter(|_| self.runnable > 1);
        let mut runnable = (0..self.threads.len()).filter(|&n| self.threads[n].runnable && Some(n) != passed_over);
        self.running = if self.plan.order % 4 == 3 && self.runnable > 1 {
            self.choices += 1;
            let count = self.runnable - usize::from(passed_over.is_some());
            runnable.nth(mix(!self.plan.order, self.choices) as usize % count)?
        } else {
            runnable.min_by_key(|&n| self.threads[n].rank)?
        };
        self.threads[self.running].runnable = false;
        self.runnable -= 1;
        Some(self.running)
    }

    /// Counts a step of the running thread, and says whether that ends its turn. It does not allocate.
    pub fn step(&mut self, steps: &mut Steps, step: Step) -> Option<End> {
        self.steps_taken += if matches!(step, Step::Compute) { COMPUTE_STEPS } else { 1 };
        let (thread, contested) = (&mut self.threads[self.running], self.runnable > 0);
        let visit = steps.record(self.running, thread.window, step, contested);
        thread.changes += u32::from(visit.is_progress);
        let may_preempt = contested && !matches!(step, Step::Yield) && self.preempted_at.len() < MOST_PREEMPTIONS;
        if may_preempt && self.plan.preempts_at(visit.point) {
            self.preempted_at.push(visit.point);
            return Some(End::Preempted(step));
        }
        if visit.in_window < WINDOW {
            return None;
        }
        thread.window += 1;
        thread.spinning = std::mem::take(&mut thread.changes) < FEWEST_CHANGES;
        self.owes_time = thread.spinning || thread.window.is_multiple_of(WINDOWS_PER_SLICE);
        self.owes_time.then_some(if thread.spinning { End::Spun } else { End::SliceOver })
    }

    /// A real tick has found the running thread in a loop with no steps.
    pub fn tick(&mut self) -> End {
        self.steps_taken += TICK_STEPS;
        self.owes_time = true;
        End::SliceOver
    }

    /// Ends the running thread's turn. `deadline` is the earliest of all timers, unless the clock has stopped.
    pub fn end_turn(&mut self, end: End, is_runnable: bool, deadline: Option<Instant>) {
        self.steps_taken += TURN_STEPS;
        if is_runnable {
            self.make_runnable(self.running);
        }
        if let End::Parked(_) | End::Exited = end {
            self.threads[self.running].spinning = false;
            return;
        }
        self.last_rank += 1;
        self.threads[self.running].rank = self.last_rank;
        self.passed_over = (!matches!(end, End::Yielded)).then_some(self.running);
        if let (true, Some(deadline)) = (std::mem::take(&mut self.owes_time), deadline) {
            self.clock.creep(self.threads.iter().all(|thread| thread.spinning || !thread.runnable), deadline);
        }
    }

    /// The program's next random number.
    pub fn draw(&mut self) -> u64 {
        self.draws += 1;
        mix(mix(self.plan.order, u64::MAX), self.draws)
    }
}
