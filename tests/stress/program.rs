//! One program: a runtime, some actors, and the kinds of step that they choose from.

use crate::actor::{Actor, Step};
use crate::dice::Dice;
use crate::{alarms, blocking, cancellation, channels, locks, priorities, sockets, threads, waits};
use setpark::{Clock, Runtime, debug};
use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fmt, process, thread};

const STEPS: &[&[Step]] = &[
    locks::STEPS,
    waits::STEPS,
    threads::STEPS,
    blocking::STEPS,
    channels::STEPS,
    priorities::STEPS,
    alarms::STEPS,
    sockets::STEPS,
    cancellation::STEPS,
];

/// A program has hung if no actor gets any further for this long.
const STALL: Duration = Duration::from_secs(30);

pub struct Program {
    cpus: usize,
    /// A slice on the wall clock, or else the default tick.
    slice: Option<Duration>,
    actors: usize,
    steps_each: usize,
    /// A few kinds only, so that each program leans hard on something.
    kinds: Vec<Step>,
    /// Of every eight threads, how many are OS threads.
    os_eighths: usize,
    /// Whether threads start with random priorities.
    mixed_priorities: bool,
    /// Whether a thread takes a dump every millisecond, with lock statistics on.
    observed: bool,
    dice: Dice,
}

/// What a program's threads share.
pub struct World {
    pub runtime: Runtime,
    pub locks: locks::Shared,
    pub os_eighths: usize,
    pub mixed_priorities: bool,
    /// ORDERING: Relaxed, like every count in these tests, so that ThreadSanitizer sees only the order under test.
    pub progress: AtomicU64,
}

impl Program {
    pub fn new(seed: u64) -> Self {
        let (mut dice, all) = (Dice(seed), STEPS.concat());
        let actors = dice.few(1..=32);
        Self {
            cpus: dice.few(1..=16),
            slice: dice.pick(&[None, Some(20), Some(20), Some(50), Some(100), Some(500)]).map(Duration::from_micros),
            actors,
            steps_each: 1 + dice.few(8..=64) / actors,
            kinds: (0..dice.few(1..=12)).map(|_| dice.pick(&all)).collect(),
            os_eighths: dice.pick(&[0, 0, 1, 4]),
            mixed_priorities: dice.one_in(4),
            observed: dice.one_in(5),
            dice,
        }
    }

    pub fn run(mut self) {
        let builder = Runtime::builder().cpus(self.cpus);
        let builder =
            self.slice.into_iter().fold(builder, |builder, slice| builder.time_slice(slice).clock(Clock::Wall));
        let world = &World {
            runtime: builder.build().unwrap(),
            locks: locks::Shared::new(),
            os_eighths: self.os_eighths,
            mixed_priorities: self.mixed_priorities,
            progress: AtomicU64::new(0),
        };
        let mut first = Actor { world, dice: Dice(self.dice.word()) };
        let (running, ended) = mpsc::channel::<()>();
        let (observing, observed) = mpsc::channel::<()>();
        debug::record_lock_stats(self.observed);
        thread::scope(|scope| {
            match (self.observed, self.dice.one_in(2)) {
                (true, true) => _ = scope.spawn(|| world.runtime.run(|| observe(observed))),
                (true, false) => _ = scope.spawn(|| observe(observed)),
                (false, _) => {}
            }
            scope.spawn(|| watch(world, ended));
            world.runtime.run(|| {
                first.together(self.actors, |_, actor| {
                    for _ in 0..self.steps_each {
                        (actor.dice.pick(&self.kinds).run)(actor);
                        world.progress.fetch_add(1, Relaxed);
                    }
                })
            });
            drop(observing);
            world.locks.audit();
            // A joined thread has been counted out, and a scope's thread is about to be.
            while world.runtime.metrics().threads != 0 {
                thread::sleep(Duration::from_micros(100));
            }
            drop(running);
        });
    }
}

/// Takes dumps until `ended` closes.
fn observe(ended: mpsc::Receiver<()>) {
    let me = setpark::thread::current().id();
    while ended.recv_timeout(Duration::from_millis(1)) == Err(RecvTimeoutError::Timeout) {
        let dump = debug::dump();
        let ids: HashSet<_> = dump.threads().iter().map(|thread| thread.id).collect();
        assert!(ids.contains(&me) && ids.len() == dump.threads().len(), "a thread is missing or doubled:\n{dump}");
    }
}

/// Aborts the process if the program stalls before `ended` closes.
fn watch(world: &World, ended: mpsc::Receiver<()>) {
    let (mut seen, mut since) = (0, Instant::now());
    while ended.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
        let progress = world.progress.load(Relaxed);
        if progress != seen {
            (seen, since) = (progress, Instant::now());
        } else if since.elapsed() > STALL {
            eprintln!("hung: no progress for {STALL:?}; {:?}", world.runtime.metrics());
            // In another thread, as a dump may hang on the same fault.
            let (printing, printed) = mpsc::channel::<()>();
            thread::spawn(move || (eprintln!("{}", debug::dump()), drop(printing)));
            let _ = printed.recv_timeout(STALL);
            process::abort();
        }
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tick = self.slice.map_or("the default tick".into(), |slice| format!("a {slice:?} tick"));
        let kinds: Vec<_> = self.kinds.iter().map(|kind| kind.name).collect();
        let Self { cpus, actors, steps_each, os_eighths, .. } = self;
        write!(f, "{cpus} CPUs, {tick}, {os_eighths}/8 OS threads, ")?;
        if self.mixed_priorities {
            write!(f, "mixed priorities, ")?;
        }
        if self.observed {
            write!(f, "dumps, ")?;
        }
        write!(f, "{actors} actors, {steps_each} steps of {kinds:?}")
    }
}
