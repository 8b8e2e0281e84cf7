//! Finding a thread to run: in the worker's own queue, in another's, or by waiting.
//!
//! This file chooses the victims and says when to look. `policy::steal` says whether to steal, and what.

use super::{cpu::Cpu, events, idle::Urgency, worker::Worker};
use crate::policy::Cause;
use crate::policy::steal::{self, Steal};
use crate::policy::tuning::{FIRST_NAP, LONGEST_NAP, MOST_SPINNERS, SEARCH_TIME, STEAL_DELAY};
use crate::policy::tuning::{LONG_POLL_PERIOD, SHORT_POLL_PERIOD};
use crate::sys::Instant;
use crate::task::{Masked, TaskList, Unlisted};
use std::hint::spin_loop;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

impl Worker {
    /// The next thread for this worker, or `None` if it is to become a spare. Call it from home.
    pub fn next_thread(&self, masked: &Masked) -> Option<Unlisted> {
        let (cpu, idlers) = (self.cpu.get(), &self.scheduler.idlers);
        let polled = || self.admit(masked, self.scheduler.poll(masked)).then(|| self.pop(masked)).flatten();
        let thread = self.is_seated().then(|| self.pop(masked).or_else(polled)).flatten();
        if thread.is_none() && cpu.seat.go_idle(self.status) {
            return self.idle(masked);
        }
        // `publish` may have queued the last thread without notifying an idle CPU.
        if !cpu.queue.seems_empty() {
            idlers.notify(cpu.index(), if thread.is_some() { Urgency::Low } else { Urgency::High });
        }
        thread
    }

    #[inline(never)]
    pub(super) fn pop(&self, masked: &Masked) -> Option<Unlisted> {
        self.cpu.get().queue.pop(masked, None)
    }

    /// Queues the threads whose timers are due, and those whose descriptors are ready if nobody has polled lately.
    pub fn look_around(&self, masked: &Masked, now: Instant) {
        let (cpu, scheduler) = (self.cpu.get(), self.scheduler);
        let timed_out = cpu.fire_timers(masked, now);
        let period = |quiet: Duration| (quiet / 2).clamp(SHORT_POLL_PERIOD, LONG_POLL_PERIOD);
        let ready = scheduler.poll_is_overdue(now, period) && self.admit(masked, scheduler.catch_up(masked));
        if timed_out || ready {
            scheduler.idlers.notify(cpu.index(), Urgency::Low);
        }
    }

    /// Queues the threads that the poller has woken. True if there were any.
    #[inline]
    pub(super) fn admit(&self, masked: &Masked, threads: TaskList) -> bool {
        let any = !threads.is_empty();
        if any {
            self.cpu.get().queue.push_all(masked, threads, Cause::Socket, Instant::now());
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
            let others_are_switching = self.others_picks() != picks;
            if !others_are_switching {
                self.flush_caches(masked);
            }
            let deadline = || match cpu.timers.earliest_for_certain(masked) {
                // Read after the timers' lock, which the monitor takes between raising the flag and waking us.
                _ if scheduler.stopping.load(SeqCst) => Instant(0),
                earliest => earliest,
            };
            let nap_until = others_are_switching.then(|| Instant::after(nap));
            scheduler.idlers.rest(cpu.index(), nap_until, || scheduler.has_work(masked), deadline);
            nap = (nap * 2).min(LONGEST_NAP);
        };
        scheduler.idlers.stop_searching(cpu.index(), || scheduler.has_work(masked));
        if thread.is_some() {
            cpu.seat.get_busy(self.status);
            scheduler.rouse_monitor();
            self.meter.resume(Instant::now(), self);
            self.host.begin_slice();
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

    /// Looks for a thread until `SEARCH_TIME` has passed, or until it has seen that a busy CPU is keeping up.
    fn search(&self, masked: &Masked) -> Option<Unlisted> {
        let (cpu, give_up) = (self.cpu.get(), Instant::after(SEARCH_TIME));
        loop {
            let now = Instant::now();
            cpu.fire_timers(masked, now);
            if cpu.queue.seems_empty() {
                self.admit(masked, self.scheduler.poll(masked));
            }
            let mut declined = false;
            for victim in self.others().take_while(|_| cpu.queue.seems_empty()) {
                declined |= !victim.queue.seems_empty() && !self.steal_if_waiting(masked, victim);
            }
            let thread = self.pop(masked);
            if thread.is_some() || declined || now > give_up || self.scheduler.idlers.searching() > MOST_SPINNERS {
                return thread;
            }
            (0..16).for_each(|_| spin_loop());
        }
    }

    fn steal_if_waiting(&self, masked: &Masked, victim: &Cpu) -> bool {
        let (before, until) = (victim.queue.glance(), Instant::after(STEAL_DELAY));
        while !until.has_passed() {
            spin_loop();
        }
        self.steal(masked, victim, steal::when_idle(before, victim.queue.glance()))
    }

    /// Carries out the policy's decision. True if that moved any thread.
    fn steal(&self, masked: &Masked, victim: &Cpu, decision: Option<Steal>) -> bool {
        let stolen = decision.map(|decision| victim.queue.steal(masked, decision));
        let Some(stolen) = stolen.filter(|stolen| !stolen.is_empty()) else { return false };
        self.status.steals.add(1);
        events::note_steal(masked, &stolen, victim.index(), self.cpu.get().index());
        self.cpu.get().queue.push_all(masked, stolen, Cause::Moved, self.rough_time());
        true
    }

    /// As `steal`, on a busy CPU, where the threads will have to wait again. So they keep what they are owed.
    fn steal_at_tick(&self, masked: &Masked, victim: &Cpu, decision: Option<Steal>) -> bool {
        let Some(arrears) = decision.map(|steal| victim.queue.arrears(masked, steal.classes)) else { return false };
        let any = self.steal(masked, victim, decision);
        if any {
            self.cpu.get().queue.take_on(masked, arrears, victim.queue.occupied());
        }
        any
    }

    /// Evens out the load at the end of a slice.
    pub fn balance(&self, masked: &Masked) {
        let queue = &self.cpu.get().queue;
        let urgently = |cpu: &Cpu| steal::urgently(queue.occupied(), cpu.queue.occupied(), cpu.stalled.load(Relaxed));
        if !self.others().any(|victim| self.steal_at_tick(masked, victim, urgently(victim)))
            && let Some(victim) = self.others().next().filter(|victim| !victim.queue.seems_empty())
        {
            self.steal_at_tick(masked, victim, steal::to_balance(queue.load(masked), victim.queue.load(masked)));
        }
    }
}
