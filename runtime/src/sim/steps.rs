//! The steps of one run: how often each thread has been at each instruction, and which steps raced.
//!
//! Recording a step never allocates, as the thread may be inside the allocator.

use super::plan::{Point, mix};
use crate::sys::arch::trace::Access;
use std::collections::HashMap;

/// Pairs of a thread and an instruction that a run can count. A small test has about a thousand.
const COUNTERS: usize = 1 << 16;
/// How far a search for a counter goes. Past that, the pair takes over a counter from another.
const PROBES: usize = 32;
/// Steps in the log, and the most visits to one instruction among them, so that a hot loop leaves room for the rest.
const LOGGED_STEPS: usize = 1 << 15;
const LOGGED_VISITS: u32 = 256;

/// A place where the running thread could be preempted.
#[derive(Clone, Copy)]
pub enum Step {
    /// It is about to touch memory, with the instruction that has this name.
    Access(u64, Access),
    /// It is about to enter the runtime, whose own code is not traced.
    Runtime(u64),
    /// It has computed for a while on its own stack.
    Compute,
    /// It has spawned or woken another thread.
    Wake,
    /// It has yielded.
    Yield,
}

#[derive(Clone, Copy, Default)]
struct Counter {
    run: u64,
    key: u64,
    visits: u32,
    /// The thread's window at its last visit, and the visits in that window.
    window: u32,
    visits_in_window: u32,
    /// The last few addresses and bytes that it found. In an unoptimised build, all atomic loads share an instruction.
    seen: [(usize, u8); 4],
}

pub struct Visit {
    pub point: Point,
    pub in_window: u32,
    /// Whether the step shows that the thread is getting somewhere, as a spin does not.
    pub is_progress: bool,
}

struct Logged {
    thread: usize,
    step: Step,
    point: Point,
    /// Whether another thread could have run.
    contested: bool,
}

/// It is kept from run to run for its memory.
pub struct Steps {
    run: u64,
    counters: Box<[Counter]>,
    log: Vec<Logged>,
}

impl Steps {
    pub fn new() -> Self {
        Self { run: 0, counters: vec![Counter::default(); COUNTERS].into(), log: Vec::with_capacity(LOGGED_STEPS) }
    }

    pub fn reset(&mut self) {
        self.run += 1;
        self.log.clear();
    }

    pub fn record(&mut self, thread: usize, window: u32, step: Step, contested: bool) -> Visit {
        let (site, seen) = match step {
            Step::Access(site, access) => (site, Some((access.address, access.byte))),
            Step::Runtime(site) => (!site, Some((0, 0))),
            Step::Yield => (u64::MAX - 1, Some((0, 0))),
            Step::Compute => (u64::MAX - 2, None),
            Step::Wake => (u64::MAX - 3, None),
        };
        let counter = self.counter(mix(thread as u64, site));
        counter.visits += 1;
        counter.visits_in_window = if counter.window == window { counter.visits_in_window + 1 } else { 1 };
        counter.window = window;
        let is_progress = seen.is_none_or(|seen| !counter.seen.contains(&seen));
        if let (true, Some(seen)) = (is_progress, seen) {
            counter.seen = [seen, counter.seen[0], counter.seen[1], counter.seen[2]];
        }
        let (point, in_window) = (Point(mix(counter.key, counter.visits.into())), counter.visits_in_window);
        if counter.visits <= LOGGED_VISITS && self.log.len() < LOGGED_STEPS {
            self.log.push(Logged { thread, step, point, contested });
        }
        Visit { point, in_window, is_progress }
    }

    fn counter(&mut self, key: u64) -> &mut Counter {
        let (mut index, mut probes) = (key as usize % COUNTERS, 0);
        while self.counters[index].run == self.run && self.counters[index].key != key && probes < PROBES {
            (index, probes) = ((index + 1) % COUNTERS, probes + 1);
        }
        let counter = &mut self.counters[index];
        if counter.run != self.run || counter.key != key {
            *counter = Counter { run: self.run, key, ..Counter::default() };
        }
        counter
    }

    /// Whether `thread` has written to `address`. A waiter does so to a lock's word, but not to a condition variable's.
    pub fn has_written(&self, thread: usize, address: usize) -> bool {
        self.writes_of(thread).any(|written| written == address)
    }

    /// The addresses that `thread` has written to, in order.
    pub fn writes_of(&self, thread: usize) -> impl Iterator<Item = usize> {
        self.log.iter().filter_map(move |logged| match logged.step {
            Step::Access(_, access) if access.writes && logged.thread == thread => Some(access.address),
            _ => None,
        })
    }

    /// The points after `last` at which one more preemption could change the outcome.
    ///
    /// Those are the wakes, and each access that *races*: another thread touches the same word later, and one of the two
    /// writes. The runtime's own accesses are not seen, so the first entry to it after a race counts too.
    pub fn races(&self, last: Option<Point>) -> Vec<Point> {
        let start = last.and_then(|last| self.log.iter().position(|logged| logged.point == last));
        let log = &self.log[start.unwrap_or(0)..];
        let mut later: HashMap<usize, [Threads; 2]> = HashMap::new();
        let (mut points, mut runtime_entry) = (Vec::new(), None::<&Logged>);
        for logged in log.iter().rev() {
            match logged.step {
                Step::Access(_, access) => {
                    let [users, writers] = later.entry(access.address / size_of::<usize>()).or_default();
                    if (if access.writes { *users } else { *writers }).has_other_than(logged.thread) {
                        let entry = runtime_entry.take().filter(|entry| entry.thread == logged.thread);
                        points.extend(entry.into_iter().chain([logged]));
                    }
                    users.add(logged.thread);
                    if access.writes {
                        writers.add(logged.thread);
                    }
                }
                Step::Runtime(_) => runtime_entry = Some(logged),
                Step::Wake => points.push(logged),
                Step::Compute | Step::Yield => {}
            }
        }
        let is_new = |logged: &&Logged| logged.contested && Some(logged.point) != last;
        points.into_iter().filter(is_new).map(|logged| logged.point).collect()
    }
}

/// As much of a set of threads as `races` needs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Threads {
    #[default]
    None,
    One(usize),
    Several,
}

impl Threads {
    fn add(&mut self, thread: usize) {
        *self = if self.has_other_than(thread) { Self::Several } else { Self::One(thread) };
    }

    fn has_other_than(self, thread: usize) -> bool {
        self != Self::None && self != Self::One(thread)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_access_that_another_thread_conflicts_with_later_is_a_race() {
        let mut steps = Steps::new();
        steps.reset();
        let mut touch = |thread, address, writes| {
            steps.record(thread, 0, Step::Access(address as u64, Access { address, writes, byte: 0 }), true).point
        };
        let [_both_read, _private, read, written] =
            [(8, false), (16, true), (24, false), (32, true)].map(|(address, writes)| touch(0, address, writes));
        for (address, writes) in [(8, false), (24, true), (32, false)] {
            touch(1, address, writes);
        }
        assert_eq!(steps.races(None), [written, read]);
        assert_eq!(steps.races(Some(read)), [written]);
    }
}
