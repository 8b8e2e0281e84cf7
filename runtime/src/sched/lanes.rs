//! The order of a run queue: which of a CPU's runnable threads goes next.
//!
//! Invariant: each thread gets a turn within a bounded number of slices.
//!
//! There is one *next* slot, for a thread that the running one has just woken, and three first-in first-out lanes
//! for each priority level, served in this order:
//!
//! | Lane   | Holds                                                                  |
//! |--------|------------------------------------------------------------------------|
//! | prompt | threads woken by a timer, from outside, or by a socket on a busy CPU   |
//! | fresh  | new threads, and others that woke or yielded                           |
//! | spent  | threads that used up a slice                                           |
//!
//! Only so many prompt threads in a row pass a fresh one of their level. That does not count as serving its lane.
//!
//! A lane that goes unserved for a whole slice is given a *turn*, which puts it first for one pass. Lower levels get
//! theirs, the *share*, once they have been passed over for many slices. No turn comes before a level that is better than
//! that of the slice which earned it.

use crate::task::{LEVELS, Task, TaskList, Unlisted};
use std::{mem, ptr};

/// How many woken threads in a row may jump the queue. Each finds its data in the cache; the rest wait meanwhile.
const STREAK: u8 = 16;
/// How many prompt threads in a row may pass a fresh one: about 50 µs of sleepers that only go back to sleep.
const PROMPT_STREAK: u8 = 255;
/// Lower levels get one slice in this many, so that a foreign lock that one of them holds is released in the end.
const LOWER_LEVEL_SHARE: u32 = 16;

const PROMPT: u8 = 0;
const FRESH: u8 = 1;
const SPENT: u8 = 2;
const KINDS: u8 = 3;
const LANES: usize = LEVELS * KINDS as usize;

/// Where a runnable thread joins its CPU's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// It runs next and shares its waker's slice, unless too many have done so in a row.
    Next,
    /// It runs next whatever came before: the running thread is about to leave, and this one carries its work on.
    Successor,
    /// In the prompt lane.
    Prompt,
    /// In the fresh lane.
    Fresh,
    /// In the spent lane.
    Spent,
    /// Behind every thread of its level that is queued now.
    Last,
}

/// The kind of lane that a thread was taken from. Only the holder of its `Unlisted`, or its worker, may ask.
pub fn last_placement(thread: &Task) -> Placement {
    [Placement::Prompt, Placement::Fresh, Placement::Spent][(thread.lane.get() % KINDS) as usize]
}

/// The level of the lane that a thread was taken from.
#[inline(always)]
pub fn queued_level(thread: &Task) -> u8 {
    thread.lane.get() / KINDS
}

/// A set of lanes. Lower bits are served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LaneSet(u32);

impl LaneSet {
    pub const ALL: Self = Self((1 << LANES) - 1);
    pub const PROMPT: Self = Self(0b001_001_001 << PROMPT);
    pub const SPENT: Self = Self(0b001_001_001 << SPENT);

    /// The lanes of the levels that run before `level`.
    #[inline]
    pub fn above(level: u8) -> Self {
        Self((1 << (level * KINDS)) - 1)
    }

    #[inline]
    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// The prompt lanes of `level` and the levels before it.
    pub fn prompt_down_to(level: u8) -> Self {
        Self(Self::PROMPT.0 & Self::above(level + 1).0)
    }

    /// The spent lane of `level`. It is empty for `LEVELS`.
    pub fn spent_at(level: u8) -> Self {
        Self(1 << (level * KINDS + SPENT) & Self::ALL.0)
    }

    /// The spent lane of the worst level in the set, if the set has that lane.
    pub fn worst_spent(self) -> Option<Self> {
        let last = Self(1 << self.0.checked_ilog2()?);
        last.meets(Self::SPENT).then_some(last)
    }

    /// The best level in the set, or `LEVELS` if it is empty.
    #[inline]
    pub fn top_level(self) -> u8 {
        (self.0 | 1 << LANES).trailing_zeros() as u8 / KINDS
    }
}

/// In one word, the lanes that hold threads, and above them the lane that the slot's thread would join. 0 is empty.
#[derive(Clone, Copy)]
pub struct Summary(pub u32);

impl Summary {
    /// The lanes that hold threads, counting the slot's.
    #[inline]
    pub fn occupied(self) -> LaneSet {
        LaneSet((self.0 | self.0 >> LANES) & LaneSet::ALL.0)
    }

    pub fn has_next(self) -> bool {
        self.0 >> LANES != 0
    }
}

#[repr(C)]
pub struct Lanes {
    next: Option<Unlisted>,
    waiting: u32,
    occupied: u32,
    /// The lanes that have been served in this slice.
    visited: u32,
    /// How many more threads of lane `turn` go first.
    turn_left: u32,
    turn: u8,
    /// The level of the slice that earned the turn.
    turn_level: u8,
    streak: u8,
    /// How many prompt threads in a row have passed a fresh one.
    prompt_streak: u8,
    /// The turn is a share that has yet to begin.
    owes_share: bool,
    /// The lane that had the last share.
    last_share: u8,
    /// Slices since then that ended with a lower level waiting. Not only those in a row: it may move from CPU to CPU.
    passed_over: u32,
    lengths: [u32; LANES],
    lanes: [TaskList; LANES],
}

impl Lanes {
    pub fn new() -> Self {
        Self {
            next: None,
            waiting: 0,
            occupied: 0,
            visited: 0,
            turn_left: 0,
            turn: 0,
            turn_level: 0,
            streak: 0,
            prompt_streak: 0,
            owes_share: false,
            last_share: 0,
            passed_over: 0,
            lengths: [0; LANES],
            lanes: [const { TaskList::new() }; LANES],
        }
    }

    #[inline(always)]
    pub fn summary(&self) -> Summary {
        Summary(self.occupied | self.next_lane() << LANES)
    }

    /// How many threads are in the lanes.
    #[inline(always)]
    pub fn waiting(&self) -> u32 {
        self.waiting
    }

    pub fn waiting_at(&self, level: u8) -> u32 {
        self.lengths[(level * KINDS).into()..][..KINDS.into()].iter().sum()
    }

    #[inline(always)]
    fn append(&mut self, thread: Unlisted, lane: u8) {
        thread.get().lane.set(lane);
        self.lanes[lane as usize].push_back(thread);
        self.lengths[lane as usize] += 1;
        self.waiting += 1;
        self.occupied |= 1 << lane;
    }

    #[inline(always)]
    fn count_out(&mut self, lane: u8) {
        self.waiting -= 1;
        self.lengths[lane as usize] -= 1;
        if self.lengths[lane as usize] == 0 {
            self.occupied &= !(1 << lane);
        }
    }

    /// Takes the front thread of the first lane in `lanes` that has one.
    #[inline(always)]
    pub fn take_first(&mut self, LaneSet(lanes): LaneSet) -> Option<Unlisted> {
        let lane = (self.occupied & lanes).trailing_zeros();
        let thread = self.lanes.get_mut(lane as usize)?.pop_front()?;
        self.count_out(lane as u8);
        Some(thread)
    }

    /// # Safety
    /// `thread` is here.
    #[inline]
    pub unsafe fn remove(&mut self, thread: &'static Task) -> Unlisted {
        self.next.take_if(|next| ptr::eq(next.get(), thread)).unwrap_or_else(|| {
            let lane = thread.lane.get();
            self.count_out(lane);
            // SAFETY: the thread is here and not in the slot, so it is in the lane that it names.
            unsafe { self.lanes[lane as usize].remove(thread) }
        })
    }

    /// Moves the slot's thread to its lane, if that is all that `lanes` could give a thief.
    pub fn offer_next(&mut self, LaneSet(lanes): LaneSet) {
        if self.occupied & lanes == 0 && self.next_lane() & lanes != 0 {
            self.demote_next();
        }
    }

    #[inline(always)]
    pub fn place(&mut self, thread: Unlisted, placement: Placement) {
        let first_lane = thread.get().level() * KINDS;
        let kind = match placement {
            Placement::Next | Placement::Successor => {
                self.demote_next();
                if placement == Placement::Successor {
                    self.streak = 0;
                }
                thread.get().lane.set(first_lane + FRESH);
                self.next = Some(thread);
                return;
            }
            Placement::Prompt => PROMPT,
            Placement::Fresh => FRESH,
            Placement::Last if self.lengths[(first_lane + SPENT) as usize] == 0 => FRESH,
            Placement::Last | Placement::Spent => SPENT,
        };
        self.append(thread, first_lane + kind);
    }

    #[inline(always)]
    fn demote_next(&mut self) {
        if let Some(thread) = self.next.take() {
            let lane = thread.get().lane.get();
            self.append(thread, lane);
        }
    }

    /// The lane that the slot's thread would join, as a set.
    #[inline(always)]
    fn next_lane(&self) -> u32 {
        self.next.as_ref().map_or(0, |thread| 1 << thread.get().lane.get())
    }

    /// The thread to run, if there is one in `lanes`, and whether it came from a lane.
    #[inline(always)]
    pub fn pick(&mut self, LaneSet(lanes): LaneSet) -> Option<(Unlisted, bool)> {
        let next_lane = self.next_lane() & lanes;
        if next_lane != 0 {
            let level = LaneSet(next_lane).top_level();
            let rivals = LaneSet::above(if self.streak < STREAK { level } else { level + 1 });
            if !rivals.meets(LaneSet(self.occupied)) {
                self.streak = self.streak.saturating_add(1);
                return self.next.take().map(|thread| (thread, false));
            }
            self.demote_next();
        }
        self.streak = 0;
        let has_turn = self.turn_left != 0 && self.use_turn(lanes);
        let chosen = if has_turn { 1 << self.turn } else { self.limit_prompt(lanes) };
        let thread = self.take_first(LaneSet(chosen))?;
        // One thread let in among the prompt ones must not cost the rest of its lane their turn.
        if has_turn || chosen == lanes {
            self.visited |= 1 << thread.get().lane.get();
        }
        Some((thread, true))
    }

    /// `lanes`, or only a fresh lane that has been passed too often: short sleeps can keep a prompt one full for ever.
    #[inline(always)]
    fn limit_prompt(&mut self, lanes: u32) -> u32 {
        let ready = self.occupied & lanes;
        let first = ready & ready.wrapping_neg();
        let fresh = first << (FRESH - PROMPT);
        if first & LaneSet::PROMPT.0 == 0 {
            self.prompt_streak = 0;
        } else if ready & fresh != 0 {
            if self.prompt_streak == PROMPT_STREAK {
                self.prompt_streak = 0;
                return fresh;
            }
            self.prompt_streak += 1;
        }
        lanes
    }

    /// Whether the next thread out of `lanes` comes from the lane that has the turn. If not, the turn keeps.
    fn use_turn(&mut self, lanes: u32) -> bool {
        let ready = self.occupied & lanes;
        if ready & 1 << self.turn == 0 || LaneSet::above(self.turn_level).meets(LaneSet(ready)) {
            self.turn_left = self.turn_left.min(self.lengths[self.turn as usize]);
            return false;
        }
        self.turn_left -= 1;
        if mem::take(&mut self.owes_share) {
            (self.last_share, self.passed_over) = (self.turn, 0);
        }
        true
    }

    /// Puts `lane` first, but for the levels above `level`.
    fn give_turn(&mut self, lane: u32, level: u8) {
        (self.turn, self.turn_left, self.turn_level) = (lane as u8, self.lengths[lane as usize], level);
        self.owes_share = false;
    }

    /// Ends a slice at a tick: the slot's thread loses its place, and a lane that went unserved gets a turn.
    /// `level` is that of the thread that was running, which the caller has yet to put back.
    pub fn end_slice(&mut self, level: u8) {
        let own = LaneSet::above(level + 1).0 & !LaneSet::above(level).0;
        let starved = self.occupied & own & !self.visited;
        self.demote_next();
        let lower = self.occupied & !LaneSet::above(level + 1).0;
        (self.visited, self.turn_left, self.owes_share) = (0, 0, false);
        self.passed_over = self.passed_over.saturating_add((lower != 0).into());
        if lower != 0 && self.passed_over >= LOWER_LEVEL_SHARE {
            // Each lower lane in rotation.
            let later = lower & u32::MAX << (self.last_share + 1);
            self.give_turn(if later != 0 { later } else { lower }.trailing_zeros(), level);
            self.owes_share = true;
        } else if starved != 0 {
            self.give_turn(starved.ilog2(), level);
        }
    }

    /// Ends any turn but a share that has yet to begin, so that the best level runs first.
    pub fn end_turn(&mut self) {
        if !self.owes_share {
            self.turn_left = 0;
        }
    }

    /// Gives preempted threads a turn: one of them may hold the lock that a worker is stuck on.
    pub fn favour_preempted(&mut self) {
        if self.occupied & LaneSet::SPENT.0 != 0 {
            self.demote_next();
            self.give_turn((self.occupied & LaneSet::SPENT.0).trailing_zeros(), 0);
        }
    }
}

#[cfg(all(test, green))]
mod tests {
    use super::*;
    use crate::task::NORMAL;

    #[test]
    fn a_long_fresh_lane_gets_its_turn_though_prompt_threads_never_run_out() {
        let mut lanes = Lanes::new();
        // SAFETY: the task is new, so it is in no list.
        let thread = |index| unsafe { Unlisted::new(Box::leak(Box::new(Task::new(index)))) };
        let sleeper = thread(0);
        let sleepers_record = sleeper.get();
        lanes.place(sleeper, Placement::Prompt);
        (1..=100).for_each(|index| lanes.place(thread(index), Placement::Fresh));
        for _slice in 0..2 {
            for _ in 0..2 * u32::from(PROMPT_STREAK) {
                let (picked, _) = lanes.pick(LaneSet::ALL).unwrap();
                if ptr::eq(picked.get(), sleepers_record) {
                    lanes.place(picked, Placement::Prompt);
                }
            }
            lanes.end_slice(NORMAL);
        }
        assert_eq!(lanes.waiting(), 1, "only the sleeper is left");
    }
}
