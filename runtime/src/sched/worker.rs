//! A worker's own state, which the thread that it is running may borrow while masked.

use super::cpu::Cpu;
use super::events::RanOn;
use super::idle::Urgency;
use super::scheduler::{Config, Scheduler};
use super::status::Status;
use crate::policy::{Cause, Meter, OwnKernelThread};
use crate::stack::{PooledStack, StackCache};
use crate::sys::{Host, Instant, Platform, glibc::TlsOffset, kernel_thread};
use crate::task::{CpuId, Current, Local, Masked, Unlisted, local, registry::TaskCache};
use std::cell::{Cell, UnsafeCell};
use std::{ptr::NonNull, time::Duration};

/// Lives on its kernel thread's stack.
#[repr(C)]
pub struct Worker {
    /// First, so that a thread's pointer to its host is also one to its worker.
    pub host: Host,
    pub status: &'static Status,
    pub scheduler: &'static Scheduler,
    pub platform: &'static Platform,
    /// Where each thread's block keeps its `Local`.
    pub locals: TlsOffset<Local>,
    /// The CPU that it serves, or last served.
    pub cpu: Cell<&'static Cpu>,
    pub config: Config,
    pub meter: Meter,
    short_turns: Cell<bool>,
    caches: UnsafeCell<Caches>,
}

pub struct Caches {
    pub tasks: TaskCache,
    pub stacks: StackCache,
}

impl Worker {
    pub fn new(host: Host, status: &'static Status, scheduler: &'static Scheduler, config: Config) -> Self {
        Self {
            host,
            status,
            scheduler,
            platform: Platform::get(),
            locals: Platform::get().glibc.offset_of(local()),
            cpu: Cell::new(&scheduler.cpus[0]),
            config,
            meter: Meter::new(config.slice),
            short_turns: Cell::new(false),
            caches: UnsafeCell::new(Caches {
                tasks: TaskCache::for_worker(),
                stacks: StackCache::new(config.stack_class),
            }),
        }
    }

    /// The worker under the caller. The borrow of the mask ends before the thread can move to another.
    #[inline(always)]
    pub fn current(masked: &Masked) -> Option<&Self> {
        // SAFETY: the only hosts that threads point at are the first fields of live workers.
        unsafe { masked.local().host.get().cast::<Self>().as_ref() }
    }

    /// Lends the caches to `f`, which must not call this again.
    #[inline(always)]
    pub fn caches<R>(&self, f: impl FnOnce(&mut Caches) -> R) -> R {
        // SAFETY: a worker is reached only from its own kernel thread, under a mask that keeps out its other threads.
        f(unsafe { &mut *self.caches.get() })
    }

    /// Whether it still holds its CPU's seat.
    #[inline(always)]
    pub fn is_seated(&self) -> bool {
        self.cpu.get().seat.is_held_by(self.status)
    }

    /// Lets a spare have the CPU, because the running thread is about to block.
    pub fn give_up_cpu(&self, masked: &Masked) {
        if self.config.max_spares != 0 {
            self.scheduler.unseat(masked, self.cpu.get(), self.status);
        }
    }

    /// Call it on being given an order.
    pub fn begin_service(&self) {
        self.meter.start(Instant::now(), self);
        self.host.begin_slice();
    }

    /// Asks the kernel for short turns on a core, which get the core sooner, or for the usual ones.
    pub fn prefer_short_turns(&self, short: bool) {
        if self.short_turns.replace(short) != short {
            kernel_thread::prefer_short_turns(short);
        }
    }

    /// When the running thread was switched to, or a little before.
    #[inline(always)]
    pub fn rough_time(&self) -> Instant {
        self.meter.read_at()
    }

    /// Queues a thread for the running one, which gives way if the other has a better level.
    #[inline(always)]
    pub fn enqueue(&self, masked: &Masked, thread: Unlisted, cause: Cause) {
        if Current::task().is_some_and(|running| thread.get().level() < running.level()) {
            masked.yield_later();
        }
        let cpu = self.cpu.get();
        cpu.queue.push(masked, thread, cause, self.rough_time());
        self.scheduler.idlers.notify(cpu.index(), if cause == Cause::Spawned { Urgency::High } else { Urgency::Low });
    }

    /// What recorded events call this worker.
    pub fn ran_on(&self) -> RanOn {
        let CpuId { scheduler, index } = self.cpu.get().id;
        RanOn { runtime: scheduler.0.into(), cpu: index.into(), worker: self.status.tid() }
    }

    /// # Safety
    /// As for `StackCache::put`.
    #[inline]
    pub unsafe fn recycle(&self, masked: &Masked, slot: NonNull<PooledStack>) {
        // SAFETY: as the caller promised.
        if self.caches(|caches| unsafe { caches.stacks.put(masked, &self.scheduler.stacks, slot) }) {
            self.scheduler.keeper.ring();
        }
    }

    /// Returns its stacks and most of its tasks, for other workers or the kernel.
    pub fn flush_caches(&self, masked: &Masked) {
        if self.caches(|caches| caches.stacks.flush(masked, &self.scheduler.stacks) | caches.tasks.shrink(masked)) {
            self.scheduler.keeper.ring();
        }
    }
}

impl OwnKernelThread for Worker {
    fn cpu_time(&self) -> Duration {
        kernel_thread::cpu_time(self.status.tid())
    }

    fn sleeps(&self) -> u64 {
        kernel_thread::own_sleeps()
    }
}

/// Lends `f` the cache of tasks of the caller's worker, or to an OS thread one made for the moment.
#[inline(always)]
pub fn with_task_cache<R>(masked: &Masked, f: impl FnOnce(&mut TaskCache) -> R) -> R {
    match Worker::current(masked) {
        Some(worker) => worker.caches(|caches| f(&mut caches.tasks)),
        None => f(&mut TaskCache::for_one()),
    }
}

/// Tells the keepers of a surplus of tasks, which belong to no one runtime.
#[cold]
pub fn ring_keepers() {
    Scheduler::all().for_each(|scheduler| scheduler.keeper.ring());
}
