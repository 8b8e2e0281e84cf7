//! A CPU's run queue: the policy's `Lanes` under a spin lock, and what other CPUs may read of them without it.
//!
//! Invariant: a runnable thread is in exactly one queue or in the hands of one worker.
//!
//! Rejected: a lock-free ring, as in Go. It too costs a locked instruction for each thread, overflows into a global
//! queue, and cannot give up a thread from its middle, which `join` and priorities need.

use crate::policy::steal::{Glance, Load, Steal};
use crate::policy::{Arrears, Cause, Class, Classes, Fifo, Lanes, Runnable, Usage};
use crate::sys::Instant;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::task::{Account, CpuId, Masked, Rank, SpinLock, State, Task, TaskList, Unlisted};
use std::time::Duration;

/// Added to the copy of the occupied classes if one thread is to run next.
const HAS_NEXT: u32 = 1 << 16;

#[repr(C, align(128))]
pub struct RunQueue {
    id: CpuId,
    // Copies for other CPUs and the monitor, written under the lock.
    // ORDERING: Relaxed, as whoever acts on one takes the lock.
    waiting: AtomicU32,
    occupied: AtomicU32,
    picks: AtomicU32,
    picks_from_lanes: AtomicU32,
    /// The level of the thread that the seat's holder last picked.
    running_level: AtomicU32,
    lanes: SpinLock<Lanes<TaskList>>,
}

impl RunQueue {
    pub fn new(id: CpuId, slice: Duration) -> Self {
        let zero = || AtomicU32::new(0);
        let lanes = SpinLock::new(Rank::Scheduler, Lanes::new(slice));
        Self {
            id,
            waiting: zero(),
            occupied: zero(),
            picks: zero(),
            picks_from_lanes: zero(),
            running_level: zero(),
            lanes,
        }
    }

    /// Readies an empty queue for another runtime.
    pub fn reset(&self, masked: &Masked, slice: Duration) {
        self.change(masked, |lanes| *lanes = Lanes::new(slice));
    }

    #[inline(always)]
    fn change<R>(&self, masked: &Masked, f: impl FnOnce(&mut Lanes<TaskList>) -> R) -> R {
        let mut lanes = self.lanes.lock(masked);
        let result = f(&mut lanes);
        self.copy_out(&lanes);
        result
    }

    #[inline(always)]
    fn copy_out(&self, lanes: &Lanes<TaskList>) {
        self.waiting.store(lanes.waiting(), Relaxed);
        self.occupied.store(u32::from(lanes.occupied().0) | if lanes.has_next() { HAS_NEXT } else { 0 }, Relaxed);
    }

    #[inline(always)]
    fn enter(&self, thread: Unlisted) -> Unlisted {
        thread.get().queued_on.set(Some(self.id));
        thread.get().state.advance(State::Runnable);
        thread
    }

    #[inline(always)]
    fn leave(thread: Unlisted) -> Unlisted {
        thread.get().queued_on.set(None);
        thread
    }

    /// Queues a thread that has become runnable at `now`, which need only be roughly right.
    #[inline(always)]
    pub fn push(&self, masked: &Masked, thread: Unlisted, cause: Cause, now: Instant) {
        let mut lanes = self.lanes.lock(masked);
        lanes.push(self.enter(thread), cause, now);
        self.copy_out(&lanes);
    }

    pub fn push_all(&self, masked: &Masked, threads: TaskList, cause: Cause, now: Instant) {
        self.change(masked, |lanes| threads.for_each(|thread| lanes.push(self.enter(thread), cause, now)));
    }

    /// Takes the thread that the seat's holder is to run now. `yielder` is as for `Lanes::pick`.
    #[inline(always)]
    pub fn pop(&self, masked: &Masked, yielder: Option<u8>) -> Option<Unlisted> {
        if self.seems_empty() {
            return None;
        }
        let mut lanes = self.lanes.lock(masked);
        let (thread, from_lane) = lanes.pick(yielder)?;
        self.copy_out(&lanes);
        self.running_level.store(thread.account().class().level().into(), Relaxed);
        self.picks.store(self.picks.load(Relaxed).wrapping_add(1), Relaxed);
        self.picks_from_lanes.store(self.picks_from_lanes.load(Relaxed).wrapping_add(from_lane.into()), Relaxed);
        Some(Self::leave(thread))
    }

    /// Takes `thread` out, if it is here.
    pub fn take(&self, masked: &Masked, thread: &'static Task) -> Option<Unlisted> {
        self.change(masked, |lanes| {
            if thread.queued_on.get() != Some(self.id) {
                return None;
            }
            // SAFETY: the thread is in this queue, whose lock we hold, so it is in the lane that its account names.
            let unlink = |lane: &mut TaskList| unsafe { lane.remove(thread) };
            lanes.remove(&thread.account, unlink).map(Self::leave)
        })
    }

    /// Takes up to `most` threads of `classes`, best class first, for a worker that does not hold this CPU's seat.
    pub fn steal(&self, masked: &Masked, Steal { classes, most }: Steal) -> TaskList {
        let mut stolen = TaskList::new();
        self.change(masked, |lanes| {
            // The thread that is to run next stays, as its worker may be about to switch, unless there is no other.
            let first = lanes.take_first(classes).or_else(|| lanes.take_next_of(classes));
            let rest = (1..most).map_while(|_| lanes.take_first(classes));
            first.into_iter().chain(rest).for_each(|thread| stolen.push_back(Self::leave(thread)));
        });
        stolen
    }

    /// See `Lanes::arrears`.
    pub fn arrears(&self, masked: &Masked, classes: Classes) -> Arrears {
        self.lanes.lock(masked).arrears(classes)
    }

    /// See `Lanes::take_on`.
    pub fn take_on(&self, masked: &Masked, arrears: Arrears, left: Classes) {
        self.lanes.lock(masked).take_on(arrears, left);
    }

    /// See `Lanes::charge`.
    pub fn charge(&self, masked: &Masked, class: Class, usage: Usage, stays_runnable: bool) {
        self.lanes.lock(masked).charge(class, usage, stays_runnable);
    }

    /// Call it at each tick, before queuing the thread that was running.
    pub fn end_slice(&self, masked: &Masked) {
        self.change(masked, Lanes::demote_next);
    }

    /// The classes that have threads. It may be a little out of date.
    #[inline]
    pub fn occupied(&self) -> Classes {
        Classes(self.occupied.load(Relaxed) as u16)
    }

    /// The classes whose threads should not wait for the running thread's slice to end.
    pub fn urgent(&self) -> Classes {
        Classes::urgent_beside(self.running_level.load(Relaxed) as u8)
    }

    #[inline]
    pub fn seems_empty(&self) -> bool {
        self.occupied.load(Relaxed) == 0
    }

    /// Looks under the lock, so that whoever pushes afterwards sees all that the caller did before.
    pub fn is_empty(&self, masked: &Masked) -> bool {
        self.lanes.lock(masked).occupied() == Classes::NONE
    }

    pub fn load(&self, masked: &Masked) -> Load {
        self.lanes.lock(masked).load()
    }

    pub fn glance(&self) -> Glance {
        Glance {
            waiting: self.waiting.load(Relaxed),
            has_next: self.occupied.load(Relaxed) & HAS_NEXT != 0,
            picks: self.picks.load(Relaxed),
            picks_from_lanes: self.picks_from_lanes.load(Relaxed),
        }
    }
}

impl Runnable for Unlisted {
    #[inline(always)]
    fn level(&self) -> u8 {
        self.get().level()
    }

    #[inline(always)]
    fn account(&self) -> &Account {
        &self.get().account
    }
}

impl Fifo for TaskList {
    type Thread = Unlisted;

    const EMPTY: Self = Self::new();

    #[inline(always)]
    fn push_back(&mut self, thread: Unlisted) {
        self.push_back(thread);
    }

    #[inline(always)]
    fn push_front(&mut self, thread: Unlisted) {
        self.push_front(thread);
    }

    #[inline(always)]
    fn pop_front(&mut self) -> Option<Unlisted> {
        self.pop_front()
    }

    #[inline(always)]
    fn is_empty(&self) -> bool {
        self.is_empty()
    }
}
