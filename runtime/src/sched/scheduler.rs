//! The state that one runtime's workers, monitor and keeper share.

use super::bell::Bell;
use super::deferred::Deferred;
use super::idle::{Idlers, Urgency};
use super::lanes::Placement;
use super::poller::Poller;
use super::record::{Record, Unlisted};
use super::run_queue::RunQueue;
use super::spares::{Seat, Spares, Status};
use super::{stacks::Stacks, timers::Timers};
use crate::machine::{clock::Moment, tick::Clock};
use crate::{guarded::Guarded, interrupt::Masked};
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize};
use std::{ptr, sync::OnceLock, time::Duration};

/// A runtime's settings, already checked.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub cpus: usize,
    pub slice: Duration,
    pub clock: Clock,
    pub max_spares: usize,
    pub stack_class: u8,
    /// The signals that the program had blocked when it built the runtime. Workers keep them blocked.
    pub blocked_signals: u64,
}

pub struct Cpu {
    pub queue: RunQueue,
    pub timers: Timers,
    pub seat: Seat,
    /// Its holder has not switched for longer than ticks allow. Only the monitor writes it.
    /// ORDERING: Relaxed, as it is advice.
    pub stalled: AtomicBool,
    pub index: usize,
    scheduler: OnceLock<&'static Scheduler>,
}

impl Cpu {
    /// The CPU that a green thread last ran on.
    #[inline]
    pub fn of(thread: &Record) -> Option<&'static Self> {
        // ORDERING: Relaxed. A thread's waker has acquired this with the thread; to others it is a hint.
        // SAFETY: only `claim` stores an address, and a CPU is never freed.
        unsafe { thread.cpu.load(Relaxed).cast::<Self>().as_ref() }
    }

    #[inline(always)]
    pub fn claim(&'static self, thread: &Record) {
        thread.cpu.store(ptr::from_ref(self).cast_mut().cast(), Relaxed);
    }

    #[inline(always)]
    pub fn scheduler(&self) -> &'static Scheduler {
        self.scheduler.wait()
    }

    /// Queues a thread, and makes sure that an idle CPU hears of it.
    #[inline]
    pub fn enqueue(&self, masked: &Masked, thread: Unlisted, placement: Placement, urgency: Urgency) {
        self.queue.push(masked, thread, placement);
        self.scheduler().idlers.notify(self.index, urgency);
    }

    /// Queues the threads whose deadlines have passed. True if there were any.
    ///
    /// They are prompt even on an idle CPU: the first may go on to compute, and the rest must not wait for its slice.
    pub fn fire_timers(&self, masked: &Masked, now: Moment) -> bool {
        if self.timers.earliest() > now {
            return false;
        }
        self.queue.push_all(masked, self.timers.expire(masked, now), Some(Placement::Prompt));
        true
    }
}

pub struct Scheduler {
    pub cpus: Box<[Cpu]>,
    pub idlers: Idlers,
    pub poller: Poller,
    pub stacks: Stacks,
    pub spares: Spares,
    pub settings: Guarded<Settings>,
    /// A copy of the setting, for spawners.
    pub stack_class: AtomicU8,
    /// The newest of the workers' statuses. Only whoever makes workers writes it.
    pub newest_status: AtomicPtr<Status>,
    /// Kernel threads that are workers, spare or not.
    pub workers: AtomicUsize,
    /// Threads that were spawned from outside the runtime.
    pub spawned_outside: AtomicU64,
    /// The `Runtime` has been dropped, so only its own threads can spawn more.
    pub dropped: AtomicBool,
    /// Its last thread has ended too.
    pub stopping: AtomicBool,
    pub monitor: Bell,
    pub deferred: Deferred,
    /// The monitor sleeps without a deadline, and must be rung when a CPU gets busy.
    pub monitor_dormant: AtomicBool,
    pub keeper: Bell,
    /// Whether a kernel thread of some runtime, or the `Runtime`, still uses this scheduler.
    pub in_use: AtomicBool,
    /// The scheduler that was made before this one.
    pub older: Option<&'static Scheduler>,
}

/// The newest scheduler. Only `launch` writes it, under its lock.
pub static NEWEST: AtomicPtr<Scheduler> = AtomicPtr::new(ptr::null_mut());

impl Scheduler {
    pub fn leak(settings: Settings) -> &'static Self {
        let cpu = |index| Cpu {
            queue: RunQueue::new(),
            timers: Timers::new(),
            seat: Seat::new(),
            stalled: AtomicBool::new(false),
            index,
            scheduler: OnceLock::new(),
        };
        let scheduler: &'static Self = Box::leak(Box::new(Self {
            cpus: (0..settings.cpus).map(cpu).collect(),
            idlers: Idlers::new(settings.cpus),
            poller: Poller::new(),
            stacks: Stacks::new(),
            spares: Spares::new(),
            settings: Guarded::new(settings),
            stack_class: AtomicU8::new(settings.stack_class),
            newest_status: AtomicPtr::default(),
            workers: AtomicUsize::new(0),
            spawned_outside: AtomicU64::new(0),
            dropped: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            monitor: Bell::default(),
            deferred: Deferred::default(),
            monitor_dormant: AtomicBool::new(false),
            keeper: Bell::default(),
            in_use: AtomicBool::new(true),
            older: Self::all().next(),
        }));
        scheduler.cpus.iter().for_each(|cpu| _ = cpu.scheduler.set(scheduler));
        scheduler
    }

    /// Every scheduler that there has been, in use or not. Signal-safe.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        // ORDERING: Acquire pairs with the store in `launch`.
        // SAFETY: a scheduler is never freed.
        std::iter::successors(unsafe { NEWEST.load(Acquire).as_ref() }, |scheduler| scheduler.older)
    }

    pub fn settings(&self, masked: &Masked) -> Settings {
        self.settings.with(masked, |settings| *settings)
    }

    /// The status of every worker that there has been.
    pub fn statuses(&self) -> impl Iterator<Item = &'static Status> + use<> {
        // ORDERING: Acquire pairs with the store in `keeper::hire`.
        // SAFETY: a status is never freed.
        std::iter::successors(unsafe { self.newest_status.load(Acquire).as_ref() }, |status| status.older)
    }

    /// Threads that have been spawned and have not ended. It can be too high, but is never zero too early.
    pub fn live_threads(&self) -> u64 {
        // Exits first: each that we count shows us its own spawn, and the spawns of all its children.
        let exited: u64 = self.statuses().map(|status| status.exited.get()).sum();
        let spawned: u64 = self.statuses().map(|status| status.spawned.get()).sum();
        (spawned + self.spawned_outside.load(SeqCst)).saturating_sub(exited)
    }

    /// Whether any queue holds a thread, looking under each guard.
    pub fn has_work(&self, masked: &Masked) -> bool {
        self.cpus.iter().any(|cpu| !cpu.queue.is_empty(masked))
    }

    /// Wakes the monitor if it is dormant, after a SeqCst store of the reason.
    pub fn rouse_monitor(&self) {
        // ORDERING: SeqCst, against the monitor's store of the flag and its later load of the reason.
        if self.monitor_dormant.load(SeqCst) && self.monitor_dormant.swap(false, SeqCst) {
            self.monitor.ring();
        }
    }
}
