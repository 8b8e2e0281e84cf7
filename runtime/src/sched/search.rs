//! Finding a thread to run: in the worker's own queue, in another's, or by waiting.
//!
//! A thread is stolen only once it has been seen to wait. Threads that pass work back and forth in under a microsecond
//! run fastest on one CPU, where their data stays in one cache.

use super::cpu::Cpu;
use super::events;
use super::idle::Urgency;
use super::lanes::LaneSet;
use super::worker::Worker;
use crate::policy::Cause;
use crate::sys::Instant;
use crate::task::{Masked, TaskList, Unlisted};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::{hint::spin_loop, time::Duration};

/// How long a thread must wait before it is stolen. A move costs about a microsecond in cache misses.
/// A longer wait keeps threads that only pass items on one CPU, but also a pipeline that has work for two.
const STEAL_DELAY: Duration = Duration::from_micros(3);
/// How long a CPU searches before it rests: about what a sleep and a wake-up would cost.
const SEARCH: Duration = Duration::from_micros(20);
/// The most CPUs that spin at once. Any other makes one pass.
const SPINNERS: usize = 2;
/// Naps double from the first to the longest while the other CPUs keep up.
const FIRST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(1);
/// The most threads taken at once, which bounds the time that the victim's guard is held.
const LOOT: u32 = 32;
/// How often CPUs that have threads to run look at the epoll set. A look that finds nothing costs about 0.2 µs.
const POLL_PERIOD: Duration = Duration::from_micros(200);

impl Worker {
    /// The next thread for this worker, or `None` if it is to become a spare. Call it from home.
    pub fn next_thread(&self, masked: &Masked) -> Option<Unlisted> {
        let (cpu, idlers) = (self.cpu.get(), &self.scheduler.idlers);
        let thread = match (self.is_seated(), self.on_errand.get()) {
            (true, _) => cpu.queue.pop(masked, LaneSet::ALL).or_else(|| self.poll(masked)),
            (false, true) => cpu.queue.pop(masked, cpu.queue.urgent()),
            (false, false) => None,
        };
        if thread.is_none() && cpu.seat.go_idle(self.status) {
            return self.idle(masked);
        }
        // The last thread may have been put back without a word to anyone.
        if !cpu.queue.seems_empty() {
            idlers.notify(cpu.index(), if thread.is_some() { Urgency::Low } else { Urgency::High });
        }
        thread
    }

    /// Queues the threads whose descriptors are ready, and takes the first.
    fn poll(&self, masked: &Masked) -> Option<Unlisted> {
        let any = self.admit(masked, self.scheduler.poll(masked), Cause::Socket);
        any.then(|| self.cpu.get().queue.pop(masked, LaneSet::ALL)).flatten()
    }

    /// Queues the threads whose descriptors are ready, if nobody has lately. It is for a CPU that has other work.
    #[inline]
    pub fn poll_if_overdue(&self, masked: &Masked, cause: Cause) {
        let scheduler = self.scheduler;
        if scheduler.poll_is_overdue(POLL_PERIOD) && self.admit(masked, scheduler.catch_up(masked), cause) {
            scheduler.idlers.notify(self.cpu.get().index(), Urgency::Low);
        }
    }

    /// Queues `threads` here. True if there were any.
    #[inline]
    fn admit(&self, masked: &Masked, threads: TaskList, cause: Cause) -> bool {
        let any = !threads.is_empty();
        if any {
            self.cpu.get().queue.push_all(masked, threads, cause);
        }
        any
    }

    /// Searches and rests by turns, until there is a thread to run or the runtime stops.
    fn idle(&self, masked: &Masked) -> Option<Unlisted> {
        let (cpu, scheduler) = (self.cpu.get(), self.scheduler);
        let mut nap = FIRST_NAP;
        scheduler.idlers.start_searching();
        self.host.ticker.pause();
        let thread = loop {
            let picks = self.others_picks();
            let thread = self.search(masked);
            if thread.is_some() || scheduler.stopping.load(SeqCst) {
                break thread;
            }
            let others_are_lively = self.others_picks() != picks;
            if !others_are_lively {
                self.flush_stacks(masked);
            }
            let deadline = || match cpu.timers.earliest_for_certain(masked) {
                // Read after the guard, which the monitor takes between raising the flag and waking us.
                _ if scheduler.stopping.load(SeqCst) => Instant(0),
                earliest => earliest,
            };
            let nap_until = others_are_lively.then(|| Instant::after(nap));
            scheduler.idlers.rest(cpu.index(), nap_until, || scheduler.has_work(masked), deadline);
            nap = (nap * 2).min(LONGEST_NAP);
        };
        scheduler.idlers.stop_searching(cpu.index(), || scheduler.has_work(masked));
        if thread.is_some() {
            cpu.seat.occupy(self.status);
            scheduler.rouse_monitor();
            self.begin_slice();
        }
        thread
    }

    /// The other CPUs, starting from a different one each time.
    fn others(&self) -> impl Iterator<Item = &'static Cpu> + use<> {
        let (cpus, own) = (&self.scheduler.cpus, self.cpu.get().index());
        let (count, start) = (cpus.len() - 1, self.status.switches.get() as usize);
        (0..count).map(move |step| &cpus[(own + 1 + (start + step) % count) % cpus.len()])
    }

    fn others_picks(&self) -> u32 {
        self.others().fold(0, |sum, cpu| sum.wrapping_add(cpu.queue.glance().picks))
    }

    fn search(&self, masked: &Masked) -> Option<Unlisted> {
        let (cpu, give_up) = (self.cpu.get(), Instant::after(SEARCH));
        loop {
            let now = Instant::now();
            cpu.fire_timers(masked, now);
            if cpu.queue.seems_empty() {
                self.admit(masked, self.scheduler.poll(masked), Cause::Socket);
            }
            let mut declined = false;
            for victim in self.others().take_while(|_| cpu.queue.seems_empty()) {
                declined |= !victim.queue.seems_empty() && !self.steal_if_waiting(masked, victim);
            }
            let thread = cpu.queue.pop(masked, LaneSet::ALL);
            if thread.is_some() || declined || now > give_up || self.scheduler.idlers.searching() > SPINNERS {
                return thread;
            }
            (0..16).for_each(|_| spin_loop());
        }
    }

    /// Watches `victim` for a moment, and takes half of its threads if any waited all that time.
    fn steal_if_waiting(&self, masked: &Masked, victim: &Cpu) -> bool {
        let (before, until) = (victim.queue.glance(), Instant::after(STEAL_DELAY));
        while !until.has_passed() {
            spin_loop();
        }
        let after = victim.queue.glance();
        let waited = after.served.wrapping_sub(before.served) < before.waiting || after.picks == before.picks;
        waited && self.steal(masked, victim, LaneSet::ALL, after.len().div_ceil(2))
    }

    fn steal(&self, masked: &Masked, victim: &Cpu, lanes: LaneSet, most: u32) -> bool {
        let loot = victim.queue.steal(masked, lanes, most.min(LOOT));
        let stole = !loot.is_empty();
        if stole {
            self.status.steals.add(1);
            events::note_steal(masked, &loot, victim.index(), self.cpu.get().index());
            self.cpu.get().queue.push_all(masked, loot, Cause::Moved);
        }
        stole
    }

    /// Evens out the load at the end of a slice: a CPU that computes is never idle, so it would never search.
    pub fn balance(&self, masked: &Masked) {
        // If no spare relieves a stuck worker, and no CPU is idle, nothing else would ever run these.
        for victim in self.others().filter(|cpu| cpu.stalled.load(Relaxed) && !cpu.queue.seems_empty()) {
            self.steal(masked, victim, LaneSet::ALL, LOOT);
        }
        let queue = &self.cpu.get().queue;
        if queue.seems_empty() {
            return;
        }
        let level = queue.occupied().top_level();
        let better = LaneSet::above(level);
        if self.others().any(|cpu| cpu.queue.occupied().meets(better) && self.steal(masked, cpu, better, 1)) {
            return;
        }
        if let Some(victim) = self.others().next() {
            if self.balance_level(masked, victim, level) {
                return;
            }
            let excess = excess(victim.queue.glance().len(), queue.glance().len());
            // From its worst level: its best thread may be the very one that it has put back and is about to run again.
            if let Some(lane) = victim.queue.occupied().worst_spent().filter(|_| excess != 0) {
                self.steal(masked, victim, lane, excess);
            }
        }
    }

    /// Evens out this CPU's best level by itself. Lower threads use little CPU, but can make two queues equally long.
    fn balance_level(&self, masked: &Masked, victim: &Cpu, level: u8) -> bool {
        let (queue, lane) = (&self.cpu.get().queue, LaneSet::spent_at(level));
        if !victim.queue.occupied().meets(lane) {
            return false;
        }
        let excess = excess(victim.queue.waiting_at(masked, level), queue.waiting_at(masked, level));
        excess != 0 && self.steal(masked, victim, lane, excess)
    }
}

/// How many threads even out two queues. The victim has one more than its queue shows: the one that it is running.
fn excess(victims: u32, own: u32) -> u32 {
    (victims + 1).saturating_sub(own) / 2
}
