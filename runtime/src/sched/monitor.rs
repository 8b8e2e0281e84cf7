//! The monitor: the kernel thread that makes sure a stuck worker never stalls the rest.
//!
//! | It finds a worker that has not switched, and          | It                                              |
//! |-------------------------------------------------------|-------------------------------------------------|
//! | is blocked in the kernel                              | gives its seat to a spare                       |
//! | has computed for two slices, out of the tick's reach  | gives its seat to a spare                       |
//! | is computing while a timer or a socket is due         | sends a spare on an errand to run that thread   |
//!
//! It never allocates, and takes no lock that a green thread can be preempted in. While every CPU is idle it is
//! dormant, and makes no wake-ups.
//!
//! Rejected: signalling the worker when a timer is due. It may be just entering `poll`, and would see `EINTR`.

use super::cpu::Cpu;
use super::idle::Urgency;
use super::scheduler::{Config, Scheduler};
use super::spares::{Order, Status};
use super::wake::finish_deferred;
use crate::policy::Cause;
use crate::sys::{self, Instant, kernel_thread};
use crate::task::Masked;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::{ptr, time::Duration};

/// The time between looks doubles from the shortest to the longest while all is well. A look costs about 5 µs.
const SHORTEST_PERIOD: Duration = Duration::from_micros(100);
const LONGEST_PERIOD: Duration = Duration::from_millis(1);
/// How long a worker may be blocked while threads wait for its CPU, and while none do.
const BLOCKED_LIMIT: Duration = Duration::from_micros(200);
const UNNEEDED_LIMIT: Duration = Duration::from_millis(10);
/// Added to two slices before a worker counts as out of reach: the coarsest tick that kernels have.
const KERNEL_TICK: Duration = Duration::from_millis(10);
/// How long a thread that the program has masked may compute. Past this it is probably waiting for a preempted one.
const HELD_LIMIT: Duration = Duration::from_secs(1);
/// A worker that switches more often than this between looks will reach its prompt threads by itself.
const FEW_SWITCHES: u64 = 4;
/// How long the workers may leave the epoll set alone. Those that switch look more often than this.
const UNPOLLED_LIMIT: Duration = Duration::from_micros(500);

/// What the monitor remembers of one CPU.
#[derive(Clone, Default)]
struct Watch {
    holder: Option<&'static Status>,
    switches: u64,
    switched_at: Instant,
    /// The time, and the holder's CPU time, when it was first seen on its present thread and when last seen.
    first: (Instant, Duration),
    last: (Instant, Duration),
    /// When it is worth asking the kernel again whether the holder is blocked.
    ask_at: Instant,
    errand: Option<(&'static Status, Instant)>,
}

pub struct Monitor {
    scheduler: &'static Scheduler,
    config: Config,
    warned_of_cap: bool,
}

impl Monitor {
    /// Allocates all that the monitor will need, and returns its main function.
    pub fn prepare(scheduler: &'static Scheduler, config: Config) -> impl FnOnce() + Send {
        let mut watches = vec![Watch::default(); config.cpus];
        move || Self { scheduler, config, warned_of_cap: false }.run(&mut watches)
    }

    fn run(&mut self, watches: &mut [Watch]) {
        kernel_thread::set_name(c"setpark-monitor");
        kernel_thread::prefer_short_turns(true);
        let (scheduler, masked) = (self.scheduler, Masked::new());
        let (mut period, mut was_busy) = (LONGEST_PERIOD, false);
        while !self.is_finished() {
            finish_deferred(&masked);
            self.poll(&masked);
            let now = Instant::now();
            let (mut busy, mut eventful, mut next_timer) = (false, false, Instant::NEVER);
            for (cpu, watch) in scheduler.cpus.iter().zip(&mut *watches) {
                let Some(holder) = cpu.seat.busy_holder() else {
                    watch.holder = None;
                    continue;
                };
                busy = true;
                eventful |= self.look_at(&masked, cpu, holder, watch, now);
                next_timer = next_timer.min(cpu.timers.earliest());
            }
            period = if eventful { SHORTEST_PERIOD } else { (period * 2).min(LONGEST_PERIOD) };
            // Two quiet looks in a row, so that a runtime that works in bursts does not have to ring for each.
            if std::mem::replace(&mut was_busy, busy) || busy {
                scheduler.monitor.wait(next_timer.clamp(now.plus(SHORTEST_PERIOD), now.plus(period)));
            } else {
                self.lie_dormant();
                was_busy = true;
            }
        }
        stop(scheduler, &masked);
    }

    fn is_finished(&self) -> bool {
        self.scheduler.dropped.load(SeqCst) && self.scheduler.live_threads() == 0
    }

    /// Wakes the threads whose descriptors are ready, if the workers are too busy to.
    fn poll(&self, masked: &Masked) {
        if self.scheduler.poll_is_overdue(UNPOLLED_LIMIT) {
            for thread in self.scheduler.catch_up(masked) {
                let cpu = thread.get().cpu.get().map_or(0, |cpu| cpu.index.into());
                self.scheduler.enqueue(masked, cpu, thread, Cause::Outside);
            }
            // A CPU that went to sleep while another had the watch can have it now.
            self.scheduler.idlers.notify(0, Urgency::High);
        }
    }

    fn lie_dormant(&self) {
        let scheduler = self.scheduler;
        // ORDERING: SeqCst, between this store and our loads of the seats and counts; see `rouse_monitor`.
        scheduler.monitor_dormant.store(true, SeqCst);
        fence(SeqCst);
        if scheduler.cpus.iter().all(|cpu| cpu.seat.busy_holder().is_none()) && !self.is_finished() {
            scheduler.monitor.wait(Instant::NEVER);
        }
        scheduler.monitor_dormant.store(false, SeqCst);
    }

    /// Helps one busy CPU. True if it needs another look soon.
    fn look_at(
        &mut self,
        masked: &Masked,
        cpu: &Cpu,
        holder: &'static Status,
        watch: &mut Watch,
        now: Instant,
    ) -> bool {
        if cpu.fire_timers(masked, now) {
            self.scheduler.idlers.notify(cpu.index(), Urgency::High);
        }
        // ORDERING: Relaxed for the status, all of which is advice.
        let (tid, switches, held) = (holder.tid.load(Relaxed), holder.switches.get(), holder.held.load(Relaxed));
        let same_holder = watch.holder.replace(holder).is_some_and(|last| ptr::eq(last, holder));
        let switched = if same_holder { switches - watch.switches } else { 1 };
        watch.switches = switches;
        if switched != 0 {
            watch.switched_at = now;
        }
        let stalled = now.since(watch.switched_at) > self.overrun();
        if cpu.stalled.load(Relaxed) != stalled {
            cpu.stalled.store(stalled, Relaxed);
        }
        if self.config.max_spares == 0 {
            return false;
        }
        if switched > FEW_SWITCHES {
            watch.first.0 = Instant::NEVER;
            return false;
        }
        let seen = (now, kernel_thread::cpu_time(tid));
        let last = std::mem::replace(&mut watch.last, seen);
        let mut suspect = false;
        if switched != 0 || watch.first.0 == Instant::NEVER {
            (watch.first, watch.ask_at) = (seen, now);
        } else {
            let (stalled, computed) = (now.since(watch.first.0), seen.1.saturating_sub(watch.first.1));
            let needed = !cpu.queue.seems_empty();
            let mostly_off_core = seen.1.saturating_sub(last.1) < now.since(last.0) / 2;
            let limit = if needed { BLOCKED_LIMIT } else { UNNEEDED_LIMIT };
            suspect = needed && mostly_off_core && stalled < limit;
            let blocked = mostly_off_core && stalled >= limit && watch.confirm_blocked(tid, now, stalled);
            let out_of_reach = needed && computed > self.overrun() + if held { HELD_LIMIT } else { Duration::ZERO };
            if blocked || out_of_reach {
                return self.replace(masked, cpu, holder) && needed;
            }
        }
        (!held && self.send_errand(masked, cpu, watch, now)) || suspect
    }

    /// How long a thread can keep a worker before the tick has plainly failed to reach it.
    fn overrun(&self) -> Duration {
        2 * self.config.slice + KERNEL_TICK
    }

    /// Gives `stuck`'s seat to a spare. False if there will be none until some worker is done.
    fn replace(&mut self, masked: &Masked, cpu: &Cpu, stuck: &'static Status) -> bool {
        cpu.queue.favour_preempted(masked);
        if self.dispatch(masked, |spare| cpu.seat.replace(stuck, spare).then_some(Order::Hold(cpu.index()))) {
            return true;
        }
        let Config { cpus, max_spares, .. } = self.config;
        // The count of workers includes one that is being hired, so count those that have started.
        let started = self.scheduler.statuses().filter(|status| status.tid.load(Relaxed) != 0).count();
        let at_cap = started >= cpus.saturating_add(max_spares) && self.scheduler.spares.count(masked) == 0;
        if at_cap && !cpu.queue.seems_empty() && !std::mem::replace(&mut self.warned_of_cap, true) {
            sys::warn(format_args!(
                "setpark: all {max_spares} spare workers are in use, so threads now wait for blocked ones; \
                 raise Builder::max_spares"
            ));
        }
        !at_cap
    }

    /// Has a spare run the CPU's prompt threads, unless something else is about to.
    fn send_errand(&self, masked: &Masked, cpu: &Cpu, watch: &mut Watch, now: Instant) -> bool {
        // An errand that has lasted this long is blocked, and no longer counts.
        let under_way =
            |(spare, since): (&Status, Instant)| spare.on_errand.load(Relaxed) && now.since(since) < self.overrun();
        if !cpu.queue.occupied().meets(cpu.queue.urgent()) {
            return false;
        }
        if !self.scheduler.idlers.any() && !watch.errand.is_some_and(under_way) {
            self.dispatch(masked, |spare| {
                spare.on_errand.store(true, Relaxed);
                watch.errand = Some((spare, now));
                Some(Order::Errand(cpu.index()))
            });
        }
        true
    }

    /// As `Spares::dispatch`, and has the keeper make another if that was the last.
    fn dispatch(&self, masked: &Masked, decide: impl FnOnce(&'static Status) -> Option<Order>) -> bool {
        let found = self.scheduler.spares.dispatch(masked, decide);
        if self.scheduler.spares.count(masked) == 0 {
            self.scheduler.keeper.ring();
        }
        found
    }
}

impl Watch {
    /// Tells a blocked worker from one that only waits for a core. Replacing those would make the crowding worse.
    fn confirm_blocked(&mut self, tid: i32, now: Instant, stalled: Duration) -> bool {
        if now < self.ask_at {
            return false;
        }
        // The question costs about 10 µs, so it is asked less often the longer the answer has been no.
        self.ask_at = now.plus((stalled / 4).min(UNNEEDED_LIMIT));
        kernel_thread::is_runnable(tid).map_or(stalled >= UNNEEDED_LIMIT, |runnable| !runnable)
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
