//! Lock-order checking: finding deadlocks that a run was lucky enough to miss.
//!
//! Waiting for B while holding A adds the edge A → B to a graph, and an edge that would close a cycle is reported.
//!
//! | The two locks were made | Their order is that of                                                    |
//! |-------------------------|---------------------------------------------------------------------------|
//! | at different places     | the places, as in Linux's lockdep: one pair of locks speaks for them all  |
//! | at one place, ranked    | the ranks, so one acquisition is enough for a report                      |
//! | at one place, unranked  | these very locks                                                          |
//!
//! Rejected: reporting every nesting of unranked locks from one place, which condemns correct programs.

use super::enabled::{Place, Probe};
use super::held::{HeldLock, RANKED, with_holdings};
use crate::task::ThreadId;
use crate::task::Title;
use crate::{sched, sys};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::panic::Location;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// A new lock is checked against this many of the latest that the thread holds. The earlier ones have edges to those.
const NEAREST: usize = 8;
/// The most edges between single locks, about 16 MiB of them. Locks come and go without the checker's knowledge.
const SINGLE_EDGES: usize = 1 << 16;
/// The most such edges that one search follows, nearest first.
const SINGLE_SEARCH: usize = 1024;

static GRAPH: Mutex<Graph> =
    Mutex::new(Graph { edges: BTreeMap::new(), single_edges: 0, reported: BTreeSet::new(), reports: Vec::new() });
/// Whether each report goes to stderr as it is made. ORDERING: Relaxed, as it guards nothing.
pub static PRINT: AtomicBool = AtomicBool::new(false);

/// A lock's number, or zero for all the locks of a place; and where it was made.
type Node = (u32, Place);

struct Graph {
    edges: BTreeMap<Node, BTreeMap<Node, Nesting>>,
    single_edges: usize,
    /// Each pair of places is reported once.
    reported: BTreeSet<[Place; 2]>,
    reports: Vec<OrderReport>,
}

/// One of the two locks of a [`Nesting`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Acquisition {
    /// Where the lock was made.
    pub made_at: &'static Location<'static>,
    /// Its rank, if it was given one.
    pub rank: Option<u32>,
    /// Where the thread took it.
    pub taken_at: &'static Location<'static>,
}

/// A thread took one lock while it held another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Nesting {
    /// The thread.
    pub thread: ThreadId,
    /// Its name.
    pub thread_name: Option<String>,
    /// The lock that it held.
    pub outer: Acquisition,
    /// The lock that it took next.
    pub inner: Acquisition,
}

/// Nestings that could deadlock. It displays as several lines, which name every thread and place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderReport(Vec<Nesting>);

impl OrderReport {
    /// A cycle: each inner lock is the next one's outer lock, and the last one's is the first one's. A nesting that
    /// goes against the locks' ranks stands alone.
    pub fn nestings(&self) -> &[Nesting] {
        &self.0
    }
}

/// Turns lock-order checking on or off, for every `Mutex` and `RwLock` in the process. What it has learnt is kept.
///
/// ```
/// use setpark::{debug, sync::Mutex};
///
/// let a = Mutex::new(());
/// let b = Mutex::new(());
/// debug::check_lock_order(true);
/// drop((a.lock(), b.lock()));
/// drop((b.lock(), a.lock())); // no deadlock this time
/// let reports = debug::lock_order_reports();
/// assert_eq!(reports[0].nestings().len(), 2);
/// println!("{}", reports[0]);
/// ```
pub fn check_lock_order(on: bool) {
    Probe::Order.set(on);
}

/// All that [the checker](check_lock_order) has reported, oldest first.
pub fn lock_order_reports() -> Vec<OrderReport> {
    // While our list is lent out the probes skip this thread, so a lock in the allocator does not ask for the graph.
    let copy = || graph().reports.clone();
    with_holdings(|_| copy()).unwrap_or_else(copy)
}

fn graph() -> MutexGuard<'static, Graph> {
    GRAPH.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The caller, which holds `locks`, is about to wait for `wanted` without a deadline. Allocates.
pub(super) fn check(locks: &[HeldLock], wanted: &HeldLock) {
    // A lock that was taken before the checker was on may have no number.
    let others = locks.iter().rev().filter(|held| held.number != 0 && held.label != wanted.label);
    for held in others.take(NEAREST) {
        let report = graph().add(held, wanted);
        if let Some(report) = report.filter(|_| PRINT.load(Relaxed)) {
            sys::print(format!("setpark: {report}\n"));
        }
    }
}

impl HeldLock {
    fn rank(&self) -> Option<u32> {
        (self.number & RANKED != 0).then_some(self.number & !RANKED)
    }

    fn acquisition(&self) -> Acquisition {
        Acquisition { made_at: self.made_at, rank: self.rank(), taken_at: self.taken_at }
    }
}

impl Nesting {
    fn of_caller(outer: &HeldLock, inner: &HeldLock) -> Self {
        let thread = sched::current();
        // SAFETY: a thread holds a reference to its own task.
        let thread_name = unsafe { thread.name() }.map(String::from);
        Self { thread: ThreadId::new(thread.id()), thread_name, outer: outer.acquisition(), inner: inner.acquisition() }
    }
}

impl Graph {
    /// Notes a nesting, and returns the report if it makes one.
    fn add(&mut self, outer: &HeldLock, inner: &HeldLock) -> Option<OrderReport> {
        let places = [outer.made_at, inner.made_at];
        if self.reported.contains(&places) {
            return None;
        }
        let singly = outer.made_at == inner.made_at;
        let mut nestings = match (outer.rank(), inner.rank()) {
            (Some(first), Some(second)) if singly => (first >= second).then(Vec::new)?,
            _ => {
                let [from, to] = [outer, inner].map(|lock| (if singly { lock.number } else { 0 }, lock.made_at));
                if self.edges.get(&from).is_some_and(|edges| edges.contains_key(&to)) {
                    return None;
                }
                let Some(path) = self.path(to, from, if singly { SINGLE_SEARCH } else { usize::MAX }) else {
                    if !singly || self.count_single_edge(outer.made_at) {
                        self.edges.entry(from).or_default().insert(to, Nesting::of_caller(outer, inner));
                    }
                    return None;
                };
                path
            }
        };
        nestings.push(Nesting::of_caller(outer, inner));
        self.reported.insert(places);
        self.reports.push(OrderReport(nestings));
        self.reports.last().cloned()
    }

    /// Whether there is room for another.
    fn count_single_edge(&mut self, made_at: Place) -> bool {
        self.single_edges += 1;
        if self.single_edges == SINGLE_EDGES + 1 {
            sys::warn(format_args!(
                "setpark: the lock-order checker knows {SINGLE_EDGES} pairs of unranked locks, and will learn no more; \
                 make locks such as those at {made_at} with with_rank"
            ));
        }
        self.single_edges <= SINGLE_EDGES
    }

    /// The nestings along a shortest path, if following `budget` edges finds one.
    fn path(&self, start: Node, goal: Node, mut budget: usize) -> Option<Vec<Nesting>> {
        let (mut came_from, mut frontier) = (BTreeMap::new(), VecDeque::from([start]));
        while let Some(node) = frontier.pop_front() {
            let Some(edges) = self.edges.get(&node) else { continue };
            if let Some(last) = edges.get(&goal) {
                let steps = std::iter::successors(Some((node, last)), |(node, _)| came_from.get(node).copied());
                let mut path: Vec<Nesting> = steps.map(|(_, nesting)| nesting.clone()).collect();
                path.reverse();
                return Some(path);
            }
            for (&next, nesting) in edges.iter().take(budget) {
                budget -= 1;
                if next != start && !came_from.contains_key(&next) {
                    came_from.insert(next, (node, nesting));
                    frontier.push_back(next);
                }
            }
        }
        None
    }
}

/// `A` to `Z`, then `A1` and so on.
fn letter(index: usize) -> String {
    let letter = char::from(b'A' + (index % 26) as u8);
    if index < 26 { letter.into() } else { format!("{letter}{}", index / 26) }
}

impl fmt::Display for OrderReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (heading, locks) = match &self.0[..] {
            [only] => ("locks were taken against their ranks, which must rise", vec![&only.outer, &only.inner]),
            cycle => ("these could deadlock if they ran at once", cycle.iter().map(|step| &step.outer).collect()),
        };
        write!(f, "lock order: {heading}")?;
        for (index, Nesting { thread, thread_name, outer, inner }) in self.0.iter().enumerate() {
            let (thread, first, second) =
                (Title(*thread, thread_name.as_deref()), letter(index), letter((index + 1) % locks.len()));
            write!(f, "\n  {thread} took {first} at {}, then {second} at {}", outer.taken_at, inner.taken_at)?;
        }
        for (index, lock) in locks.iter().enumerate() {
            write!(f, "\n  {} was made at {}", letter(index), lock.made_at)?;
            lock.rank.map_or(Ok(()), |rank| write!(f, " with rank {rank}"))?;
        }
        Ok(())
    }
}
