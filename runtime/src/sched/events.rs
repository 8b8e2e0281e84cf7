//! What the scheduler did, written to bounded rings for a thread outside it to read.
//!
//! Recording never allocates, parks or uses a thread-local, so the scheduler loop may do it. A full ring drops the
//! event and counts it. While recording is off, each hook is one relaxed load and a branch.
//!
//! Invariant: an event is dated under its ring's guard. A reader that notes the time and then empties every ring
//! therefore has all the events from before that time, and can put them in order.
//!
//! A ring's guard is taken last, and may be taken under any other spin lock.
//!
//! Rejected: crossbeam's `ArrayQueue`, whose push may call `sched_yield`, which is routed through thread-locals.

use super::bell::Bell;
use crate::sys::{Instant, Stop};
use crate::task::{Current, Masked, Rank, Reason, SpinLock, Task, TaskList};
use std::panic::Location;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::{mem, time::Duration};

/// CPUs share these by their index.
const RING_COUNT: usize = 8;
/// Events in each ring: 4 MiB, of which only the part that gets used is resident.
const CAPACITY: usize = 1 << 16;

/// ORDERING: Relaxed for both, as the events travel under the guards.
static RECORDING: AtomicBool = AtomicBool::new(false);
static DROPPED: AtomicU64 = AtomicU64::new(0);
static RINGS: [Ring; RING_COUNT] = [const { Ring(SpinLock::new(Rank::EventRing, Vec::new())) }; RING_COUNT];
/// Rung when a ring is filling up.
pub static READER: Bell = Bell::new();

/// Only the reader changes the vector's capacity.
#[repr(align(128))]
struct Ring(SpinLock<Vec<Event>>);

pub struct Event {
    pub at: Instant,
    /// The id of the thread that it happened to.
    pub thread: u64,
    pub what: What,
}

pub enum What {
    Spawned { by: Waker, name: Option<Box<str>>, place: &'static Location<'static> },
    Resumed { on: RanOn },
    Stopped { on: RanOn, since: Instant, why: Stop, reason: Option<Reason> },
    Woken { by: Waker },
    Stolen { from: usize, to: usize },
    Contended { made_at: &'static Location<'static>, place: &'static Location<'static>, waited: Duration },
}

/// Who made a thread runnable.
#[derive(Clone, Copy)]
pub enum Waker {
    Thread(u64),
    Timer,
    Poller,
    /// An OS thread that has no task.
    Outside,
}

/// Where a thread ran. Two workers serve one CPU while one of them is stuck or on an errand.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RanOn {
    /// The id of the scheduler.
    pub runtime: usize,
    pub cpu: u32,
    /// The kernel's id of the worker.
    pub worker: i32,
}

#[inline(always)]
pub fn is_recording() -> bool {
    RECORDING.load(Relaxed)
}

/// Starts recording, into empty rings. Only the reader calls this. Allocates.
pub fn start() {
    for ring in &RINGS {
        let mut fresh = Vec::with_capacity(CAPACITY);
        ring.0.with(&Masked::new(), |events| mem::swap(events, &mut fresh));
    }
    RECORDING.store(true, Relaxed);
}

/// Signal-safe.
pub fn stop() {
    RECORDING.store(false, Relaxed);
}

/// How many events have met a full ring.
pub fn dropped() -> u64 {
    DROPPED.load(Relaxed)
}

/// Empties the rings, and passes events on in the order of their times.
#[derive(Default)]
pub struct Reader {
    spare: Vec<Event>,
    /// Events from after the last read began. Earlier ones may have reached other rings since.
    early: Vec<Event>,
}

impl Reader {
    /// The events from before this call. Allocates.
    pub fn read(&mut self) -> impl Iterator<Item = Event> {
        let horizon = Instant::now();
        for ring in &RINGS {
            self.spare.reserve_exact(CAPACITY);
            ring.0.with(&Masked::new(), |events| mem::swap(events, &mut self.spare));
            self.early.append(&mut self.spare);
        }
        self.early.sort_by_key(|event| event.at);
        let due = self.early.partition_point(|event| event.at < horizon);
        self.early.drain(..due)
    }
}

/// Dates an event and keeps it. If there is no room it comes back: one that owns memory is to be dropped unmasked.
fn push(masked: &Masked, cpu: usize, thread: u64, what: What) -> (Instant, Option<What>) {
    let mut what = Some(what);
    let (at, length) = RINGS[cpu % RING_COUNT].0.with(masked, |events| {
        let at = Instant::now();
        if events.len() < events.capacity() {
            events.extend(what.take().map(|what| Event { at, thread, what }));
        }
        (at, events.len())
    });
    if what.is_some() {
        DROPPED.fetch_add(1, Relaxed);
    } else if length == CAPACITY / 8 {
        READER.ring();
    }
    (at, what)
}

/// Records an event that has happened to `thread`, in the ring of its CPU.
fn push_for(masked: &Masked, thread: &Task, what: What) -> Option<What> {
    push(masked, thread.cpu.get().map_or(0, |cpu| cpu.index.into()), thread.id(), what).1
}

fn caller() -> Waker {
    Current::task().map_or(Waker::Outside, |task| Waker::Thread(task.id()))
}

/// A run whose start has been recorded.
#[derive(Clone, Copy)]
pub struct Run {
    thread: u64,
    since: Instant,
    on: RanOn,
}

/// Call it just before resuming `thread`, if events are being recorded.
#[cold]
#[inline(never)]
pub fn note_resume(masked: &Masked, thread: &Task, on: RanOn) -> Run {
    Run { thread: thread.id(), since: push(masked, on.cpu as usize, thread.id(), What::Resumed { on }).0, on }
}

/// Call it before publishing `thread`, so that this run ends before its next begins.
#[cold]
#[inline(never)]
pub fn note_stop(masked: &Masked, Run { thread: id, since, on }: Run, thread: &Task, why: Stop) {
    // The task of a thread that has exited may be another's by now.
    let reason = if why == Stop::Parked { thread.activity.reason() } else { None };
    push(masked, on.cpu as usize, id, What::Stopped { on, since, why, reason });
}

/// Call it before queuing the stolen threads.
pub fn note_steal(masked: &Masked, stolen: &TaskList, from: usize, to: usize) {
    if is_recording() {
        stolen.iter().for_each(|thread| _ = push(masked, to, thread.id(), What::Stolen { from, to }));
    }
}

/// Call it before queuing `thread`, whose wait the owner of `masked` has ended.
#[inline(always)]
pub fn note_wake(masked: &Masked, thread: &Task) {
    #[cold]
    #[inline(never)]
    fn note_wake_slow(masked: &Masked, thread: &Task) {
        push_for(masked, thread, What::Woken { by: caller() });
    }
    if is_recording() {
        note_wake_slow(masked, thread);
    }
}

/// Call it before queuing `threads`, whose waits a timer or the poller has ended.
pub fn note_wakes(masked: &Masked, threads: &TaskList, by: Waker) {
    if is_recording() {
        threads.iter().for_each(|thread| _ = push_for(masked, thread, What::Woken { by }));
    }
}

/// Call it before starting the thread. Allocates.
#[inline(always)]
pub fn note_spawn(thread: &Task, name: Option<&str>, place: &'static Location<'static>) {
    #[cold]
    fn note_spawn_slow(thread: &Task, name: Option<Box<str>>, place: &'static Location<'static>) {
        let masked = Masked::new();
        let refused = push_for(&masked, thread, What::Spawned { by: caller(), name, place });
        drop(masked);
        drop(refused);
    }
    if is_recording() {
        note_spawn_slow(thread, name.map(Box::from), place);
    }
}

/// The caller has waited at `place` for the lock that was made at `made_at`.
pub fn note_contention(made_at: &'static Location<'static>, place: &'static Location<'static>, waited: Duration) {
    if let Some(thread) = Current::task().filter(|_| is_recording()) {
        push_for(&Masked::new(), thread, What::Contended { made_at, place, waited });
    }
}
