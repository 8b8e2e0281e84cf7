//! Simulated CPUs that run simulated threads as a worker would, with nothing but `policy` to decide who goes next.
//!
//! There is no monitor and there are no errands, so a thread that wakes waits at least for the running one to stop.

use crate::policy::tuning::DEFAULT_SLICE;
use crate::policy::{Cause, Ending, Fifo, Lanes, Meter, OwnKernelThread, Runnable, steal};
use crate::sys::Instant;
use crate::task::Account;
use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::{rc::Rc, time::Duration};

/// Times are in nanoseconds.
pub const US: u64 = 1_000;
pub const MS: u64 = 1_000_000;
/// The kernel's tick, which is longer than the slice, as it usually is.
pub const TICK: u64 = 4 * MS;

/// What a thread does each time that it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    Compute,
    /// It computes where no tick is taken, until the monitor would have unseated its worker.
    LiveInLibc,
    Sleep {
        work: u64,
        sleep: u64,
    },
    /// Its socket is ready again as soon as it has been served.
    Poll,
    Yield,
    /// It wakes its partner with this cause, and parks.
    Trade(Cause),
    /// It spawns another like itself, and ends.
    Respawn,
}

pub struct Thread {
    pub habit: Habit,
    pub level: u8,
    partner: usize,
    account: Account,
    /// What is left of the work that a tick interrupted.
    work_left: Cell<u64>,
    runnable_since: Cell<u64>,
    pub runs: Cell<u64>,
    pub cpu_time: Cell<u64>,
    pub longest_wait: Cell<u64>,
    pub index: usize,
}

impl Runnable for Rc<Thread> {
    fn level(&self) -> u8 {
        self.level
    }

    fn account(&self) -> &Account {
        STEPS.set(STEPS.get() + 1);
        &self.account
    }
}

thread_local! {
    /// How often the policy has touched a thread or a lane.
    pub static STEPS: Cell<u64> = const { Cell::new(0) };
}

pub struct Lane(VecDeque<Rc<Thread>>);

impl Lane {
    fn step(&mut self) -> &mut VecDeque<Rc<Thread>> {
        STEPS.set(STEPS.get() + 1);
        &mut self.0
    }
}

impl Fifo for Lane {
    type Thread = Rc<Thread>;

    const EMPTY: Self = Self(VecDeque::new());

    fn push_back(&mut self, thread: Rc<Thread>) {
        self.step().push_back(thread);
    }

    fn push_front(&mut self, thread: Rc<Thread>) {
        self.step().push_front(thread);
    }

    fn pop_front(&mut self) -> Option<Rc<Thread>> {
        self.step().pop_front()
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// A kernel that has had the worker on a core for this long.
pub struct OnCore(pub u64);

impl OwnKernelThread for OnCore {
    fn cpu_time(&self) -> Duration {
        Duration::from_nanos(self.0)
    }

    fn sleeps(&self) -> u64 {
        0
    }
}

struct Cpu {
    lanes: Lanes<Lane>,
    meter: Meter,
    yielder: Option<Rc<Thread>>,
    now: u64,
    next_tick: u64,
    timers: BinaryHeap<Reverse<(u64, usize)>>,
}

/// A seeded generator: SplitMix64.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) % limit
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}

pub struct Machine {
    cpus: Vec<Cpu>,
    pub threads: Vec<Rc<Thread>>,
    pub dice: Dice,
    pub switches: u64,
}

impl Machine {
    pub fn new(cpus: usize, seed: u64) -> Self {
        let mut dice = Dice(seed);
        let cpu = |_| Cpu {
            lanes: Lanes::new(DEFAULT_SLICE),
            meter: Meter::new(DEFAULT_SLICE),
            yielder: None,
            now: 0,
            next_tick: 1 + dice.below(TICK),
            timers: BinaryHeap::new(),
        };
        Self { cpus: (0..cpus).map(cpu).collect(), threads: Vec::new(), dice, switches: 0 }
    }

    /// Spawns `count` threads, or as many pairs, on each CPU in turn.
    pub fn spawn(&mut self, count: usize, habit: Habit, level: u8) {
        (0..count).for_each(|_| self.spawn_on(self.threads.len() % self.cpus.len(), habit, level));
    }

    pub fn spawn_on(&mut self, cpu: usize, habit: Habit, level: u8) {
        let (first, cpu) = (self.threads.len(), &mut self.cpus[cpu]);
        let last = first + usize::from(matches!(habit, Habit::Trade(_)));
        self.threads.extend((first..=last).map(|index| Thread::new(habit, level, index, first + last - index)));
        cpu.push(&self.threads[first], Cause::Spawned);
    }

    /// Runs for `time`. Afterwards each thread's figures cover just that time, and include any wait that it is still in.
    pub fn run(&mut self, time: u64) {
        self.threads
            .iter()
            .for_each(|thread| _ = (thread.runs.take(), thread.cpu_time.take(), thread.longest_wait.take()));
        let end = self.cpus.iter().map(|cpu| cpu.now).min().unwrap() + time;
        let mut turns: BinaryHeap<_> =
            self.cpus.iter().zip(0..).map(|(cpu, index)| Reverse((cpu.now, index))).collect();
        while let Some(Reverse((_, index))) = turns.pop().filter(|&Reverse((now, _))| now < end) {
            self.step(index);
            turns.push(Reverse((self.cpus[index].now, index)));
        }
        self.threads.iter().for_each(|thread| thread.note_wait(end));
    }

    pub fn with_habit(&self, habit: Habit) -> impl Iterator<Item = &Rc<Thread>> {
        self.threads.iter().filter(move |thread| thread.habit == habit)
    }

    fn step(&mut self, index: usize) {
        let cpu = &mut self.cpus[index];
        while let Some(&Reverse((due, thread))) = cpu.timers.peek().filter(|timer| timer.0.0 <= cpu.now) {
            cpu.timers.pop();
            cpu.push(&self.threads[thread], Cause::Timer);
            self.threads[thread].runnable_since.set(due);
        }
        let victim = (index + 1 + self.dice.below(self.cpus.len().max(2) as u64 - 1) as usize) % self.cpus.len();
        let cpu = &mut self.cpus[index];
        // As a worker does, it picks the next thread before it queues one that has yielded.
        let mut picked = cpu.lanes.pick(cpu.yielder.as_ref().map(|thread| thread.level));
        if let Some(thread) = cpu.yielder.take() {
            cpu.push(&thread, Cause::Yielded);
            picked = picked.or_else(|| cpu.lanes.pick(None));
        }
        let Some((thread, _)) = picked else {
            cpu.now += 100 * US;
            cpu.next_tick += 100 * US;
            cpu.meter.resume(Instant(cpu.now), &OnCore(cpu.now));
            let glance = steal::Glance { waiting: self.cpus[victim].lanes.waiting(), ..Default::default() };
            return self.steal(index, victim, steal::when_idle(glance, glance));
        };
        self.switches += 1;
        if cpu.run(&thread, &self.threads[thread.partner], 20 * US + self.dice.below(40 * US)) {
            let (own, other) = (self.cpus[index].lanes.load(), self.cpus[victim].lanes.load());
            let decision = steal::urgently(own.occupied, other.occupied, false).or(steal::to_balance(own, other));
            self.steal_at_tick(index, victim, decision);
        }
    }

    fn steal(&mut self, thief: usize, victim: usize, decision: Option<steal::Steal>) {
        let Some(steal::Steal { classes, most }) = decision.filter(|_| thief != victim) else { return };
        for _ in 0..most {
            let Some(thread) = self.cpus[victim].lanes.take_first(classes) else { break };
            let cpu = &mut self.cpus[thief];
            cpu.lanes.push(thread, Cause::Moved, Instant(cpu.now));
        }
    }

    fn steal_at_tick(&mut self, thief: usize, victim: usize, decision: Option<steal::Steal>) {
        let Some(arrears) = decision.map(|steal| self.cpus[victim].lanes.arrears(steal.classes)) else { return };
        self.steal(thief, victim, decision);
        let left = self.cpus[victim].lanes.occupied();
        self.cpus[thief].lanes.take_on(arrears, left);
    }
}

impl Thread {
    pub fn new(habit: Habit, level: u8, index: usize, partner: usize) -> Rc<Self> {
        Rc::new(Self {
            habit,
            level,
            partner,
            account: Account::default(),
            work_left: Cell::new(0),
            runnable_since: Cell::new(u64::MAX),
            runs: Cell::new(0),
            cpu_time: Cell::new(0),
            longest_wait: Cell::new(0),
            index,
        })
    }

    fn note_wait(&self, now: u64) {
        self.longest_wait.update(|longest| longest.max(now.saturating_sub(self.runnable_since.get())));
    }
}

impl Cpu {
    fn push(&mut self, thread: &Rc<Thread>, cause: Cause) {
        thread.runnable_since.set(self.now);
        self.lanes.push(Rc::clone(thread), cause, Instant(self.now));
    }

    /// Runs `thread` until it stops, and says whether a tick came. `moment` is what its lighter habits take.
    fn run(&mut self, thread: &Rc<Thread>, partner: &Rc<Thread>, moment: u64) -> bool {
        thread.note_wait(self.now);
        thread.runnable_since.set(u64::MAX);
        let until_tick = self.next_tick - self.now;
        let (time, preempted) = match thread.habit {
            Habit::Compute => (until_tick, true),
            Habit::LiveInLibc => (14 * MS, true),
            Habit::Sleep { work, .. } => {
                let work = Some(thread.work_left.get()).filter(|&left| left != 0).unwrap_or(work);
                thread.work_left.set(work.saturating_sub(until_tick));
                (work.min(until_tick), work > until_tick)
            }
            _ => (moment, false),
        };
        self.now += time;
        thread.runs.update(|runs| runs + 1);
        thread.cpu_time.update(|total| total + time);

        let ticked = time >= until_tick;
        if ticked || !self.meter.skip() {
            let ending = if preempted { Ending::Preempted } else { Ending::Stopped };
            let usage = self.meter.measure(Instant(self.now), ending, &OnCore(self.now));
            thread.account.charge(usage, Instant(self.now));
            self.lanes.charge(thread.account.class(), usage, preempted || thread.habit == Habit::Yield);
        }
        if let Habit::Trade(cause) = thread.habit {
            self.push(partner, cause);
        }
        if ticked {
            self.next_tick += (self.now - self.next_tick) / TICK * TICK + TICK;
            self.lanes.demote_next();
        }
        match thread.habit {
            _ if preempted => self.push(thread, Cause::Preempted),
            Habit::Sleep { sleep, .. } => self.timers.push(Reverse((self.now + sleep, thread.index))),
            Habit::Poll => self.push(thread, Cause::Socket),
            Habit::Yield => self.yielder = Some(Rc::clone(thread)),
            Habit::Respawn => self.push(thread, Cause::Spawned),
            _ => {}
        }
        ticked
    }
}
