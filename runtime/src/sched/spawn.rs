//! The birth and the end of a green thread.

use super::block::block;
use super::current::release;
use super::events;
use super::idle::Urgency;
use super::scheduler::Scheduler;
use super::wake::deliver;
use super::worker::Worker;
use crate::policy::Cause;
use crate::sys::sanitizer::{Fiber, Hidden};
use crate::sys::{Instant, Platform};
use crate::task::{Current, Job, Masked, State, Task, Unlisted, Wait, Wakeup};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::{io, mem, panic::Location, ptr, sync::Arc};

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
        // Whether the pool must grow depends on the stacks that earlier schedules have kept.
        #[cfg(feature = "sim")]
        let _overlooked = crate::task::overlooked::Overlooked::new();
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
            let grown =
                self.stacks.grow(class, |time| _ = block(&mut Masked::new(), &Wait::new(), Instant::after(time)));
            if grown.is_err() {
                let masked = Masked::new();
                self.own_worker(&masked).inspect(|worker| worker.flush_caches(&masked));
            }
            if self.try_reserve(class) {
                return Ok(());
            }
            grown?;
        }
    }
}

impl Promise {
    /// Makes `thread` runnable. It will run `job`, and then drop one of its task's references.
    ///
    /// # Safety
    /// The task is new, `job` may be run once on any thread, and the runtime has a live thread or `Runtime`.
    #[inline]
    pub unsafe fn start(self, thread: Unlisted, job: Arc<dyn Job>) {
        let (scheduler, class, task) = (self.scheduler, self.class, thread.get());
        mem::forget(self);
        let masked = Masked::new();
        task.job.set(Some(job));
        task.stack_class.set(class);
        // SAFETY: the thread's own reference keeps the name.
        task.fiber.set(Fiber::spawn(|| unsafe { task.name() }));
        if let Some(worker) = scheduler.own_worker(&masked) {
            worker.status.spawned.add(1);
            task.cpu.set(Some(worker.cpu.get().id));
            worker.enqueue(&masked, thread, Cause::Spawned);
        } else {
            let turn = scheduler.spawned_outside.fetch_add(1, SeqCst) as usize;
            let cpu = &scheduler.cpus[turn % scheduler.cpus.len()];
            task.cpu.set(Some(cpu.id));
            scheduler.enqueue(&masked, cpu.index(), thread, Cause::Spawned);
        }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.scheduler.stacks.cancel_promise(&Masked::new(), self.class);
    }
}

impl Task {
    pub fn set_spawned_at(&self, place: &'static Location<'static>) {
        // ORDERING: Relaxed, as the location is a constant.
        self.spawned_at.store(ptr::from_ref(place).cast_mut(), Relaxed);
    }
}

/// Has `thread` run as soon as the caller parks, if it has yet to start. A tree of joins then holds few stacks.
#[inline]
pub fn run_next_if_new(masked: &Masked, thread: &'static Task) {
    // ORDERING: Relaxed. If the thread starts meanwhile, it is at worst moved up its queue.
    if thread.stack.load(Relaxed).is_null()
        && let Some(worker) = Worker::current(masked)
        && let Some(cpu) = thread.queued_on.get().filter(|cpu| cpu.scheduler == worker.scheduler.id)
        && let Some(thread) = worker.scheduler.cpus[usize::from(cpu.index)].queue.take(masked, thread)
    {
        worker.succeed_with(masked, thread);
    }
}

impl Worker {
    /// Queues `thread` to follow the running one, which is about to stop. No idle CPU need wake for that alone.
    #[inline]
    fn succeed_with(&self, masked: &Masked, thread: Unlisted) {
        let cpu = self.cpu.get();
        cpu.queue.push(masked, thread, Cause::HandedOver, self.rough_time());
        if cpu.queue.glance().waiting != 0 {
            self.scheduler.idlers.notify(cpu.index(), Urgency::Low);
        }
    }
}

/// The outermost function of every green thread. It starts masked and ends masked, as every switch is.
pub extern "C" fn thread_main(thread: &'static Task) {
    let (masked, glibc) = (Masked::inherited(), &Platform::get().glibc);
    Current::set(Some(thread));
    // SAFETY: this thread has just started. Its spawner vouched for the job, and no code of the program follows it.
    unsafe {
        glibc.start_thread();
        let job = thread.job.take();
        drop(masked);
        if let Some(job) = job {
            job.run();
        }
        glibc.end_thread();
    }
    let masked = Masked::new();
    let Some(worker) = Worker::current(&masked) else {
        // SAFETY: only in the child of a `fork` has a green thread no worker. It has ended, and nothing reuses its task.
        unsafe {
            deliver(&masked, Wait::wake(&thread.exit), Cause::Woken);
            drop(masked);
            glibc.exit_thread()
        }
    };
    thread.state.advance(State::Exited);
    // The thread may have leaked a mask.
    worker.host.announce_hold(false);
    worker.status.exited.add(1);
    // SAFETY: our reference keeps the task, and so its wait, from being reused.
    match unsafe { Wait::wake(&thread.exit) } {
        Wakeup::Enqueue(joiner) if joiner.get().cpu.get().is_some_and(|cpu| cpu.scheduler == worker.scheduler.id) => {
            events::note_wake(&masked, joiner.get());
            worker.succeed_with(&masked, joiner);
        }
        wakeup => deliver(&masked, wakeup, Cause::Woken),
    }
    Current::set(None);
    // SAFETY: this is the thread's own reference, and neither it nor its worker touches the task again.
    unsafe { release(thread) };
    mem::forget(masked);
}
