//! The birth and the end of a green thread.

use super::calls::{current, deliver, release};
use super::idle::Urgency;
use super::lanes::Placement;
use super::record::{Job, Record, Unlisted};
use super::run_queue::RunQueue;
use super::scheduler::{Cpu, Scheduler};
use super::wait::{Wait, Wakeup};
use super::worker::Worker;
use crate::interrupt::Masked;
use crate::machine::platform::Platform;
use crate::machine::sanitizer::{Fiber, Hidden};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::{io, mem, panic::Location, ptr};

/// A stack that a new thread is sure to get.
pub struct Promise {
    scheduler: &'static Scheduler,
    class: u8,
}

impl Scheduler {
    /// The caller's worker, if it is one of ours.
    #[inline]
    fn own_worker<'a>(&self, masked: &'a Masked) -> Option<&'a Worker> {
        Worker::current(masked).filter(|worker| ptr::eq(worker.scheduler, self))
    }

    /// Reserves a stack of `class`, or of the usual one. The error names the limit that was met.
    #[inline]
    pub fn reserve(&'static self, class: Option<u8>) -> io::Result<Promise> {
        // ORDERING: Relaxed, as it was set before the runtime was shared.
        let class = class.unwrap_or_else(|| self.stack_class.load(Relaxed));
        if !self.try_reserve(class) {
            self.reserve_slow(class)?;
        }
        Ok(Promise { scheduler: self, class })
    }

    #[inline]
    fn try_reserve(&self, class: u8) -> bool {
        let masked = Masked::new();
        match self.own_worker(&masked) {
            Some(worker) => worker.caches(|caches| caches.stacks.promise(&masked, &self.stacks, class)),
            None => self.stacks.promise(&masked, class, 1) == 1,
        }
    }

    #[cold]
    fn reserve_slow(&self, class: u8) -> io::Result<()> {
        let _hidden = Hidden::new();
        loop {
            let grown = self.stacks.grow(class);
            if grown.is_err() {
                let masked = Masked::new();
                self.own_worker(&masked).inspect(|worker| worker.flush_stacks(&masked));
            }
            if self.try_reserve(class) {
                return Ok(());
            }
            grown?;
        }
    }
}

impl Promise {
    /// Makes `thread` runnable. It will run `job`, and then drop one of its record's references.
    ///
    /// # Safety
    /// The record is new, `job` may be run once on any thread, and the runtime has a live thread or `Runtime`.
    #[inline]
    pub unsafe fn start(self, thread: Unlisted, job: Job) {
        let (scheduler, class, record) = (self.scheduler, self.class, thread.record());
        mem::forget(self);
        let masked = Masked::new();
        record.job.set(Some(job));
        record.stack_class.set(class);
        // SAFETY: the thread's own reference keeps the name.
        record.fiber.set(Fiber::spawn(|| unsafe { record.name() }));
        if let Some(worker) = scheduler.own_worker(&masked) {
            worker.status.spawned.add(1);
            worker.cpu.get().claim(record);
            worker.enqueue(&masked, thread, Placement::Fresh, Urgency::High);
        } else {
            let turn = scheduler.spawned_outside.fetch_add(1, SeqCst) as usize;
            let cpu = &scheduler.cpus[turn % scheduler.cpus.len()];
            cpu.claim(record);
            cpu.enqueue(&masked, thread, Placement::Fresh, Urgency::High);
        }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.scheduler.stacks.cancel_promise(&Masked::new(), self.class);
    }
}

impl Record {
    pub fn set_spawned_at(&self, place: &'static Location<'static>) {
        // ORDERING: Relaxed, as the location is a constant.
        self.spawned_at.store(ptr::from_ref(place).cast_mut(), Relaxed);
    }
}

/// Has `thread` run as soon as the caller parks, if it has yet to start. A tree of joins then holds few stacks.
#[inline]
pub fn run_next_if_new(masked: &Masked, thread: &'static Record) {
    // ORDERING: Relaxed. If the thread starts meanwhile, it is at worst moved up its queue.
    if thread.slot.load(Relaxed).is_null()
        && let Some(worker) = Cpu::of(thread).and_then(|cpu| cpu.scheduler().own_worker(masked))
        && let Some(thread) = RunQueue::holding(thread).and_then(|queue| queue.take(masked, thread))
    {
        worker.succeed_with(masked, thread);
    }
}

impl Worker {
    /// Queues `thread` to follow the running one, which is about to stop. No idle CPU need wake for that alone.
    #[inline]
    fn succeed_with(&self, masked: &Masked, thread: Unlisted) {
        let cpu = self.cpu.get();
        cpu.queue.push(masked, thread, if self.on_errand.get() { Placement::Prompt } else { Placement::Successor });
        if cpu.queue.glance().waiting != 0 {
            self.scheduler.idlers.notify(cpu.index, Urgency::Low);
        }
    }
}

/// The outermost function of every green thread. It starts masked and ends masked, as every switch is.
pub extern "C" fn thread_main() {
    let (masked, thread, glibc) = (Masked::inherited(), current(), &Platform::get().glibc);
    // SAFETY: this thread has just started. Its spawner vouched for the job, and no code of the program follows it.
    unsafe {
        glibc.start_thread();
        let job = thread.job.take();
        drop(masked);
        if let Some(Job { run, data }) = job {
            run(data);
        }
        glibc.end_thread();
    }
    let masked = Masked::new();
    let Some(worker) = Worker::current(&masked) else {
        // This is the child of a `fork`, and its only thread has ended.
        std::process::exit(0)
    };
    // ORDERING: Relaxed, as both are hints. The second is set if the thread leaked a mask.
    thread.running.store(false, Relaxed);
    worker.status.held.store(false, Relaxed);
    worker.status.exited.add(1);
    // SAFETY: our reference keeps the record, and so its wait, from being reused.
    match unsafe { Wait::wake(&thread.exit) } {
        Wakeup::Enqueue(joiner)
            if Cpu::of(joiner.record()).is_some_and(|cpu| ptr::eq(cpu.scheduler(), worker.scheduler)) =>
        {
            super::events::note_wake(&masked, joiner.record());
            worker.succeed_with(&masked, joiner);
        }
        wakeup => deliver(&masked, wakeup, Placement::Next),
    }
    masked.local().record.set(ptr::null());
    // SAFETY: this is the thread's own reference, and neither it nor its worker touches the record again.
    unsafe { release(thread) };
    mem::forget(masked);
}
