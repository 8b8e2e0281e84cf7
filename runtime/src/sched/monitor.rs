//! The monitor: the kernel thread that makes sure a stuck worker never stalls the rest.
//!
//! It looks at each busy CPU at least once a millisecond. It fires that CPU's timers, asks `policy::stall` about its
//! worker, and then unseats the worker, sends an errand, or does nothing.
//!
//! It never allocates, and takes no lock that a green thread can be preempted in. While every CPU is idle it is
//! dormant, and makes no wake-ups.

use super::scheduler::{Config, Scheduler};
use super::{cpu::Cpu, errand::Errand, idle::Urgency, seat::Holder, status::Status, wake::finish_deferred};
use crate::policy::Cause;
use crate::policy::stall::{self, History, Look, OtherKernelThread, Verdict};
use crate::policy::tuning::{ALERT_LOOK_PERIOD, ALERT_TIME, LONG_LOOK_PERIOD, SHORT_LOOK_PERIOD};
use crate::policy::tuning::{MONITOR_POLL_PERIOD, STALL_WARNING};
use crate::sys::{self, Instant, kernel_thread, kernel_thread::StateReader};
use crate::task::Masked;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::{io, mem, ptr, time::Duration};

// ORDERING: Relaxed for a status and for a CPU's advice, none of which guards data.

/// What the monitor remembers of one CPU.
#[derive(Clone, Default)]
struct Notes {
    /// The seat's holder at the last look, and its count of switches then.
    holder: Option<(&'static Status, u64)>,
    history: History,
    errand: Errand,
}

struct KernelThread<'a>(i32, &'a StateReader);

impl OtherKernelThread for KernelThread<'_> {
    fn cpu_time(&self) -> Duration {
        kernel_thread::cpu_time(self.0)
    }

    fn is_runnable(&self) -> Option<bool> {
        self.1.is_runnable(self.0)
    }
}

pub struct Monitor {
    scheduler: &'static Scheduler,
    config: Config,
    has_warned: bool,
    states: StateReader,
}

impl Monitor {
    /// Allocates all that the monitor will need, and returns its main function.
    pub fn prepare(scheduler: &'static Scheduler, config: Config) -> io::Result<impl FnOnce() + Send> {
        let mut notes = vec![Notes::default(); config.cpus];
        let states = kernel_thread::start_state_reader()?;
        Ok(move || Self { scheduler, config, has_warned: false, states }.run(&mut notes))
    }

    fn run(&mut self, notes: &mut [Notes]) {
        kernel_thread::set_name(c"setpark-monitor");
        kernel_thread::prefer_short_turns(true);
        let (scheduler, masked) = (self.scheduler, Masked::new());
        let (mut period, mut was_busy, mut looked_at) = (LONG_LOOK_PERIOD, false, Instant::now());
        while !self.is_finished() {
            finish_deferred(&masked);
            self.poll(&masked, period);
            let now = Instant::now();
            let interval = now.since(mem::replace(&mut looked_at, now));
            let (mut busy, mut next_timer) = (false, Instant::NEVER);
            period = (period * 2).clamp(SHORT_LOOK_PERIOD, LONG_LOOK_PERIOD);
            for (cpu, notes) in scheduler.cpus.iter().zip(&mut *notes) {
                cpu.waited.add(u64::from(cpu.queue.glance().len()) * interval.as_micros() as u64);
                if let Some(soon) = self.look_at(&masked, cpu, notes, now) {
                    (busy, period, next_timer) = (true, period.min(soon), next_timer.min(cpu.timers.earliest()));
                }
            }
            // Two quiet looks in a row, so that a runtime that works in bursts does not have to ring for each.
            if mem::replace(&mut was_busy, busy) || busy {
                scheduler.monitor.wait(next_timer.max(now.plus(SHORT_LOOK_PERIOD)).min(now.plus(period)));
            } else {
                self.lie_dormant();
                (was_busy, looked_at) = (true, Instant::now());
            }
        }
        stop(scheduler, &masked);
    }

    fn is_finished(&self) -> bool {
        self.scheduler.dropped.load(SeqCst) && self.scheduler.live_threads() == 0
    }

    /// Wakes the threads whose descriptors are ready, if the workers are too busy to.
    fn poll(&self, masked: &Masked, look_period: Duration) {
        if self.scheduler.poll_is_overdue(Instant::now(), |_| look_period.min(MONITOR_POLL_PERIOD)) {
            for thread in self.scheduler.catch_up(masked) {
                let cpu = thread.get().cpu.get().map_or(0, |cpu| cpu.index.into());
                self.scheduler.enqueue(masked, cpu, thread, Cause::Socket);
            }
            // A CPU that went to sleep while another was polling can take that over now.
            self.scheduler.idlers.notify(0, Urgency::High);
        }
    }

    fn lie_dormant(&self) {
        let scheduler = self.scheduler;
        // ORDERING: SeqCst, between this store and our loads of the seats and counts; see `rouse_monitor`.
        scheduler.monitor_dormant.store(true, SeqCst);
        fence(SeqCst);
        if scheduler.cpus.iter().all(|cpu| matches!(cpu.seat.holder(), Holder::Idle)) && !self.is_finished() {
            scheduler.monitor.wait(Instant::NEVER);
        }
        scheduler.monitor_dormant.store(false, SeqCst);
    }

    /// Helps one CPU, and says how soon it needs another look. An idle one needs none.
    fn look_at(&mut self, masked: &Masked, cpu: &Cpu, notes: &mut Notes, now: Instant) -> Option<Duration> {
        let (holder, last) = (cpu.seat.holder(), notes.holder.take());
        if matches!(holder, Holder::Idle) {
            return None;
        }
        if cpu.fire_timers(masked, now) {
            self.scheduler.idlers.notify(cpu.index(), Urgency::High);
        }
        let Holder::Busy(holder) = holder else { return Some(self.look_at_vacancy(masked, cpu)) };
        let switches = holder.switches.get();
        notes.holder = Some((holder, switches));
        let look = Look {
            now,
            slice: self.config.slice,
            switches: last.filter(|(last, _)| ptr::eq(*last, holder)).map_or(1, |(_, before)| switches - before),
            needed: !cpu.queue.seems_empty(),
            held: holder.held.load(Relaxed),
            alert: now < Instant(cpu.blocked_at.load(Relaxed)).plus(ALERT_TIME) && self.config.max_spares != 0,
            ticks_are_failing: cpu.ticks_are_failing.load(Relaxed),
        };
        let verdict = notes.history.judge(look, &KernelThread(holder.tid(), &self.states));
        let (stalled_for, overrun) = (notes.history.stalled_for(now), stall::overrun(look.slice));
        if cpu.stalled.load(Relaxed) != (stalled_for > overrun) {
            cpu.stalled.store(stalled_for > overrun, Relaxed);
        }
        if self.config.max_spares == 0 {
            if matches!(verdict, Verdict::Blocked | Verdict::OutOfReach) && look.needed && stalled_for > STALL_WARNING {
                self.warn_of_cap();
            }
            return Some(LONG_LOOK_PERIOD);
        }
        let eventful = match verdict {
            Verdict::Switching => false,
            Verdict::Computing | Verdict::Suspect => {
                let urgent = !look.held && notes.errand.send_if_needed(masked, self.scheduler, cpu, overrun);
                urgent || verdict == Verdict::Suspect
            }
            Verdict::Blocked => {
                cpu.blocked_at.store(now.0, Relaxed);
                self.scheduler.unseat(masked, cpu, holder) && look.needed
            }
            Verdict::OutOfReach => {
                cpu.ticks_are_failing.store(true, Relaxed);
                self.scheduler.unseat(masked, cpu, holder)
            }
        };
        Some(match eventful {
            _ if look.alert && look.needed => ALERT_LOOK_PERIOD,
            true => SHORT_LOOK_PERIOD,
            false => LONG_LOOK_PERIOD,
        })
    }

    /// A vacant seat is waiting for the keeper to hire a spare, or at the cap for some worker to come free.
    fn look_at_vacancy(&mut self, masked: &Masked, cpu: &Cpu) -> Duration {
        let Config { cpus, max_spares, .. } = self.config;
        cpu.stalled.store(true, Relaxed);
        self.scheduler.fill_seat(masked, cpu);
        let at_cap = self.scheduler.started_workers.load(SeqCst) >= cpus.saturating_add(max_spares);
        if at_cap && matches!(cpu.seat.holder(), Holder::Vacant) && !cpu.queue.seems_empty() {
            self.warn_of_cap();
        }
        if at_cap { LONG_LOOK_PERIOD } else { SHORT_LOOK_PERIOD }
    }

    fn warn_of_cap(&mut self) {
        #[cfg(feature = "sim")]
        if self.scheduler.director.get().is_some() {
            return;
        }
        match (mem::replace(&mut self.has_warned, true), self.config.max_spares) {
            (true, _) => {}
            (false, 0) => sys::warn(format_args!(
                "setpark: threads are waiting for one that is stuck, and no spare worker may take its CPU; \
                 raise Builder::max_spares from 0"
            )),
            (false, spares) => sys::warn(format_args!(
                "setpark: all {spares} spare workers are in use, so threads now wait for blocked ones; \
                 raise Builder::max_spares"
            )),
        }
    }
}

/// Has the workers and the keeper of a scheduler that has no threads end.
pub fn stop(scheduler: &Scheduler, masked: &Masked) {
    scheduler.stopping.store(true, SeqCst);
    for cpu in &scheduler.cpus {
        // A worker on its way to bed reads the flag after this guard, so it sees the flag or we see it in bed.
        cpu.timers.earliest_for_certain(masked);
        scheduler.idlers.wake(cpu.index());
    }
    scheduler.keeper.ring();
}
