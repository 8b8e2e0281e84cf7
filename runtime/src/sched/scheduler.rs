//! The state that one runtime's workers, monitor and keeper share.

use super::bell::Bell;
use super::cpu::Cpu;
use super::idle::{Idlers, Urgency};
use super::{spares::Spares, status::Status};
use crate::policy::Cause;
use crate::stack::Stacks;
use crate::sys::{self, Clock, Instant};
use crate::task::{CpuId, Current, Masked, Rank, SchedulerId, SpinLock, Task, Unlisted, local};
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, AtomicUsize};
use std::{sync::OnceLock, time::Duration};

/// A runtime's settings, already checked.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub cpus: usize,
    pub slice: Duration,
    pub clock: Clock,
    pub max_spares: usize,
    pub stack_class: u8,
    /// Whether `std::thread::spawn` on one of its threads makes a green thread.
    pub adopts_std_threads: bool,
    /// Whether even an unnamed thread starts in std's start routine.
    pub starts_through_std: bool,
    /// The signals that the program had blocked when it built the runtime. Workers keep them blocked.
    pub blocked_signals: u64,
}

/// On its own cache line, as every CPU writes it. ORDERING: Relaxed, as it only paces the polls.
#[derive(Default)]
#[repr(align(128))]
pub struct LastPoll {
    pub at: AtomicU64,
    /// When a poll last woke a thread.
    pub fruitful_at: AtomicU64,
}

/// Whoever chooses the threads of a simulated runtime: see `directed`.
#[cfg(feature = "sim")]
pub trait Director: Sync {
    /// Gives `thread` a turn, and any other threads as many as it likes. The worker is at home, and may allocate.
    fn direct(&'static self, masked: &Masked, thread: Unlisted);
}

pub struct Scheduler {
    pub id: SchedulerId,
    pub cpus: Box<[Cpu]>,
    pub idlers: Idlers,
    #[cfg(feature = "sim")]
    pub director: OnceLock<&'static dyn Director>,
    pub last_poll: LastPoll,
    pub stacks: Stacks,
    pub spares: Spares,
    pub config: SpinLock<Config>,
    /// Copies of three settings, for spawners. ORDERING: Relaxed, as they are set before the runtime is shared.
    pub stack_class: AtomicU8,
    pub adopts_std_threads: AtomicBool,
    pub starts_through_std: AtomicBool,
    /// The newest of the workers' statuses. Only whoever makes workers writes it.
    pub newest_status: AtomicPtr<Status>,
    /// Kernel threads that are workers, spare or not.
    pub workers: AtomicUsize,
    /// How many of those have started.
    pub started_workers: AtomicUsize,
    /// How often a seat has been vacated.
    pub hand_offs: AtomicU64,
    /// Threads that were spawned from outside the runtime.
    pub spawned_outside: AtomicU64,
    /// The `Runtime` has been dropped, so only its own threads can spawn more.
    pub dropped: AtomicBool,
    /// Its last thread has ended too.
    pub stopping: AtomicBool,
    pub monitor: Bell,
    /// The monitor sleeps without a deadline, and must be rung when a CPU gets busy.
    pub monitor_dormant: AtomicBool,
    pub keeper: Bell,
    /// Whether a kernel thread of some runtime, or the `Runtime`, still uses this scheduler.
    pub in_use: AtomicBool,
}

/// Every scheduler that there has been, by id. Only `launch` adds to it, under its lock.
static SCHEDULERS: [OnceLock<&'static Scheduler>; SchedulerId::LIMIT] = [const { OnceLock::new() }; _];

impl Scheduler {
    /// Makes a scheduler and lists it, unless the table is full.
    pub fn leak(config: Config) -> Option<&'static Self> {
        let id = SchedulerId(Self::all().count() as u16);
        let place = SCHEDULERS.get(usize::from(id.0))?;
        let scheduler = Box::leak(Box::new(Self {
            id,
            cpus: (0..config.cpus as u16).map(|index| Cpu::new(CpuId { scheduler: id, index }, config.slice)).collect(),
            idlers: Idlers::new(config.cpus),
            #[cfg(feature = "sim")]
            director: OnceLock::new(),
            last_poll: LastPoll::default(),
            stacks: Stacks::new(),
            spares: Spares::new(),
            config: SpinLock::new(Rank::Scheduler, config),
            stack_class: AtomicU8::new(config.stack_class),
            adopts_std_threads: AtomicBool::new(config.adopts_std_threads),
            starts_through_std: AtomicBool::new(config.starts_through_std),
            newest_status: AtomicPtr::default(),
            workers: AtomicUsize::new(0),
            started_workers: AtomicUsize::new(0),
            hand_offs: AtomicU64::new(0),
            spawned_outside: AtomicU64::new(0),
            dropped: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            monitor: Bell::default(),
            monitor_dormant: AtomicBool::new(false),
            keeper: Bell::default(),
            in_use: AtomicBool::new(true),
        }));
        Some(place.get_or_init(|| scheduler))
    }

    /// Every scheduler that there has been, in use or not. Signal-safe.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        SCHEDULERS.iter().map_while(|place| place.get().copied())
    }

    #[inline]
    pub fn get(id: SchedulerId) -> &'static Self {
        SCHEDULERS[usize::from(id.0)].get().unwrap_or_else(|| sys::fatal("an id names a scheduler"))
    }

    /// The scheduler of a green thread.
    #[inline]
    pub fn of(thread: &Task) -> Option<&'static Self> {
        thread.cpu.get().map(|cpu| Self::get(cpu.scheduler))
    }

    /// Queues a thread for a caller that is not one of this scheduler's workers, and has an idle CPU look at once.
    pub fn enqueue(&self, masked: &Masked, cpu: usize, thread: Unlisted, cause: Cause) {
        self.cpus[cpu].queue.push(masked, thread, cause, Instant::now());
        self.idlers.notify(cpu, Urgency::High);
    }

    /// Takes `cpu`'s seat from `worker` and offers it to a spare. False if the worker no longer held it.
    pub fn unseat(&self, masked: &Masked, cpu: &Cpu, worker: &'static Status) -> bool {
        let vacated = cpu.seat.vacate(worker);
        if vacated {
            self.hand_offs.fetch_add(1, SeqCst);
            self.fill_seat(masked, cpu);
        }
        vacated
    }

    /// Gives `cpu`'s seat to a spare if it is vacant, and has the keeper hire another if none is left.
    pub fn fill_seat(&self, masked: &Masked, cpu: &Cpu) {
        if self.spares.fill(masked, &cpu.seat, cpu.index()) == Some(0) {
            self.keeper.ring();
        }
    }

    pub fn config(&self, masked: &Masked) -> Config {
        self.config.with(masked, |config| *config)
    }

    /// The status of every worker that there has been.
    pub fn statuses(&self) -> impl Iterator<Item = &'static Status> + use<> {
        // ORDERING: Acquire pairs with the store in `worker_loop::start_worker`.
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

/// The scheduler that the caller is a green thread of.
#[inline]
pub fn current_scheduler() -> Option<&'static Scheduler> {
    Current::task().filter(|_| local().is_green()).and_then(Scheduler::of)
}
