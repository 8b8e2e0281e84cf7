//! A CPU's run queue: its `Lanes` under a guard, and what other CPUs may read of them without it.
//!
//! Invariant: a runnable thread is in exactly one queue or in the hands of one worker.
//!
//! Rejected: a lock-free ring, as in Go. It too costs a locked instruction for each thread, overflows into a global
//! queue, and cannot give up a thread from its middle, which `join` and priorities need.

use super::lanes::{LaneSet, Lanes, Placement, Summary, last_placement, queued_level};
use crate::policy::Cause;
use crate::sys::atomic::{AtomicU32, Ordering::Relaxed};
use crate::task::{CpuId, Masked, Rank, SpinLock, State, Task, TaskList, Unlisted};

/// A look at a queue without its guard. The counts wrap.
#[derive(Clone, Copy)]
pub struct Glance {
    /// Threads in the lanes.
    pub waiting: u32,
    pub has_next: bool,
    /// Threads ever taken from the lanes to run here, and from the lanes or the slot.
    pub served: u32,
    pub picks: u32,
}

#[repr(align(128))]
pub struct RunQueue {
    id: CpuId,
    state: SpinLock<Lanes>,
    /// Copies for other CPUs and the monitor, written under the guard.
    /// ORDERING: Relaxed, as whoever acts on one takes the guard.
    waiting: AtomicU32,
    /// A `Summary`.
    occupied: AtomicU32,
    served: AtomicU32,
    picks: AtomicU32,
    /// The level at which the CPU's holder took its present thread.
    level: AtomicU32,
}

impl RunQueue {
    pub fn new(id: CpuId) -> Self {
        let zero = || AtomicU32::new(0);
        Self {
            id,
            state: SpinLock::new(Rank::Scheduler, Lanes::new()),
            waiting: zero(),
            occupied: zero(),
            served: zero(),
            picks: zero(),
            level: zero(),
        }
    }

    #[inline(always)]
    fn change<R>(&self, masked: &Masked, f: impl FnOnce(&mut Lanes) -> R) -> R {
        self.state.with(masked, |state| {
            let result = f(state);
            self.waiting.store(state.waiting(), Relaxed);
            self.occupied.store(state.summary().0, Relaxed);
            result
        })
    }

    #[inline(always)]
    fn enter(&self, lanes: &mut Lanes, thread: Unlisted, cause: Cause) {
        thread.get().queued_on.set(Some(self.id));
        thread.get().state.advance(State::Runnable);
        let placement = match cause {
            Cause::Woken => Placement::Next,
            Cause::HandedOver => Placement::Successor,
            Cause::Timer | Cause::Outside => Placement::Prompt,
            Cause::Spawned | Cause::Notified | Cause::Socket => Placement::Fresh,
            Cause::Preempted => Placement::Spent,
            Cause::Yielded => Placement::Last,
            Cause::Moved => last_placement(thread.get()),
        };
        lanes.place(thread, placement);
    }

    #[inline(always)]
    fn leave(thread: Unlisted) -> Unlisted {
        thread.get().queued_on.set(None);
        thread
    }

    #[inline]
    pub fn push(&self, masked: &Masked, thread: Unlisted, cause: Cause) {
        self.change(masked, |lanes| self.enter(lanes, thread, cause));
    }

    pub fn push_all(&self, masked: &Masked, threads: TaskList, cause: Cause) {
        self.change(masked, |lanes| threads.for_each(|thread| self.enter(lanes, thread, cause)));
    }

    /// Takes the thread that should run next, among those in `lanes`.
    #[inline]
    pub fn pop(&self, masked: &Masked, lanes: LaneSet) -> Option<Unlisted> {
        if !self.occupied().meets(lanes) {
            return None;
        }
        self.change(masked, |state| {
            let (thread, from_lane) = state.pick(lanes)?;
            // Only an errand leaves the spent lanes out.
            if lanes.meets(LaneSet::SPENT) {
                self.level.store(queued_level(thread.get()).into(), Relaxed);
            }
            self.picks.store(self.picks.load(Relaxed).wrapping_add(1), Relaxed);
            self.served.store(self.served.load(Relaxed).wrapping_add(from_lane.into()), Relaxed);
            Some(Self::leave(thread))
        })
    }

    /// The lanes that an errand serves: the prompt ones, but not below the level of the thread that has the CPU.
    pub fn urgent(&self) -> LaneSet {
        LaneSet::prompt_down_to(self.level.load(Relaxed) as u8)
    }

    /// Takes `thread` out, if it is here.
    pub fn take(&self, masked: &Masked, thread: &'static Task) -> Option<Unlisted> {
        self.change(masked, |state| {
            if thread.queued_on.get() != Some(self.id) {
                return None;
            }
            // SAFETY: the thread names this queue, and that changes only under the guard.
            Some(Self::leave(unsafe { state.remove(thread) }))
        })
    }

    /// Takes up to `most` threads from `lanes`, those due first, and if that finds none the slot's thread.
    pub fn steal(&self, masked: &Masked, lanes: LaneSet, most: u32) -> TaskList {
        let mut loot = TaskList::new();
        self.change(masked, |state| {
            state.offer_next(lanes);
            for thread in (0..most).map_while(|_| state.take_first(lanes)) {
                loot.push_back(Self::leave(thread));
            }
        });
        loot
    }

    /// See `Lanes::end_slice`.
    pub fn end_slice(&self, masked: &Masked, level: u8) {
        self.change(masked, |state| state.end_slice(level));
    }

    /// See `Lanes::end_turn`.
    pub fn end_turn(&self, masked: &Masked) {
        self.change(masked, Lanes::end_turn);
    }

    /// See `Lanes::favour_preempted`.
    pub fn favour_preempted(&self, masked: &Masked) {
        self.change(masked, Lanes::favour_preempted);
    }

    /// The lanes that hold threads, counting the slot's. Perhaps a little out of date.
    #[inline]
    pub fn occupied(&self) -> LaneSet {
        Summary(self.occupied.load(Relaxed)).occupied()
    }

    #[inline]
    pub fn seems_empty(&self) -> bool {
        self.occupied.load(Relaxed) == 0
    }

    /// Looks under the guard: whoever pushes afterwards sees all that the caller did before.
    pub fn is_empty(&self, masked: &Masked) -> bool {
        self.state.with(masked, |state| state.summary().0 == 0)
    }

    /// How many threads are in the lanes of `level`.
    pub fn waiting_at(&self, masked: &Masked, level: u8) -> u32 {
        self.state.with(masked, |state| state.waiting_at(level))
    }

    pub fn glance(&self) -> Glance {
        Glance {
            waiting: self.waiting.load(Relaxed),
            has_next: Summary(self.occupied.load(Relaxed)).has_next(),
            served: self.served.load(Relaxed),
            picks: self.picks.load(Relaxed),
        }
    }
}

impl Glance {
    /// How many threads are runnable here, not counting one that runs.
    pub fn len(self) -> u32 {
        self.waiting + u32::from(self.has_next)
    }
}
