//! A worker's life: it is hired, waits as a spare, serves a CPU, and waits again.
//!
//! | State     | It is                                                   | It leaves that state when                       |
//! |-----------|---------------------------------------------------------|-------------------------------------------------|
//! | Spare     | listed in `Spares`, and asleep                          | it gets an order, or has been unneeded for long |
//! | Busy      | running threads, and holds a CPU's seat                 | its queue is empty, or the seat is vacated      |
//! | Idle      | searching or resting, and holds the seat                | it finds a thread                               |
//! | Unseated  | still running the thread that blocked or was stuck      | that thread stops; it is then a spare           |
//! | On errand | running a CPU's urgent threads beside the seat's holder | none is left, or at a tick; it is then a spare  |

use super::scheduler::{Config, Scheduler};
use super::status::{Order, Status};
use super::worker::{Worker, ring_keepers};
use crate::policy::tuning::ERRAND_AFTERMATH;
use crate::sys::{self, Host, Instant, Platform, kernel_thread};
use crate::task::{Masked, list::Unlisted, local};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicI32, AtomicU32, fence};
use std::{io, mem::ManuallyDrop, ptr};

/// Starts `count` workers, and waits until each is a spare or has failed. One thread at a time calls this.
pub fn hire(scheduler: &'static Scheduler, config: Config, count: usize) -> io::Result<()> {
    let (reported, errno) = (AtomicU32::new(0), AtomicI32::new(0));
    let addresses = (ptr::from_ref(&reported).expose_provenance(), ptr::from_ref(&errno).expose_provenance());
    let report = move |result: i32| {
        let reported = ptr::with_exposed_provenance::<AtomicU32>(addresses.0);
        // ORDERING: Release pairs with the Acquire below, and carries the error and the status.
        // SAFETY: `hire` does not return before every worker that it has started has counted itself.
        unsafe {
            (*ptr::with_exposed_provenance::<AtomicI32>(addresses.1)).fetch_max(result, Relaxed);
            (*reported).fetch_add(1, Release);
        }
        sys::futex_wake(reported);
    };
    let mut started = 0;
    let result = (0..count).try_for_each(|_| start_worker(scheduler, config, report).map(|()| started += 1));
    while let Some(so_far) = Some(reported.load(Acquire)).filter(|&so_far| so_far != started) {
        sys::futex_wait(&reported, so_far, Instant::NEVER);
    }
    result.and(match errno.load(Relaxed) {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno)),
    })
}

fn start_worker(
    scheduler: &'static Scheduler,
    config: Config,
    report: impl FnOnce(i32) + Send + 'static,
) -> io::Result<()> {
    let reused = scheduler.spares.reuse_status(&Masked::new());
    let status = match reused {
        Some(status) => status,
        None => {
            let status = kernel_thread::boxed(Status::new(scheduler.statuses().next()))?;
            scheduler.newest_status.store(status, Release);
            // SAFETY: it is never freed.
            unsafe { &*status }
        }
    };
    scheduler.workers.fetch_add(1, SeqCst);
    let retire = move |masked: &Masked| {
        // SAFETY: the status is ours, and its worker is off the list of spares or has never been on it.
        scheduler.spares.keep_status(masked, unsafe { Unlisted::new(status) });
        scheduler.workers.fetch_sub(1, SeqCst);
    };
    let spawned = kernel_thread::spawn(Platform::get().glibc.block_size(), move || {
        // Never lifted: no tick may preempt the scheduler loop.
        let masked = ManuallyDrop::new(Masked::new());
        work(&masked, scheduler, config, status, report);
        retire(&masked);
        if scheduler.stopping.load(SeqCst) {
            scheduler.keeper.ring();
        }
    });
    spawned.inspect_err(|_| retire(&Masked::new()))
}

/// A worker's main function. It calls `report` with zero once it is a spare, or with the `errno` of a failure.
fn work(
    masked: &Masked,
    scheduler: &'static Scheduler,
    config: Config,
    status: &'static Status,
    report: impl FnOnce(i32),
) {
    kernel_thread::set_name(c"setpark-worker");
    let worker = match Host::new(config.clock, config.slice, config.blocked_signals, &status.held) {
        Ok(host) => Worker::new(host, status, scheduler, config),
        Err(error) => return report(error.raw_os_error().unwrap_or(libc::ENOMEM)),
    };
    local().host.set(ptr::from_ref(&worker).cast());
    status.tid.store(sys::kernel_tid(), Relaxed);
    worker.become_spare(masked);
    scheduler.started_workers.fetch_add(1, SeqCst);
    report(0);
    while let Some(order) = scheduler.spares.await_order(masked, status) {
        let (Order::Hold(cpu) | Order::Errand(cpu)) = order;
        worker.cpu.set(&scheduler.cpus[cpu]);
        worker.begin_service();
        match order {
            Order::Hold(_) => worker.serve(masked),
            Order::Errand(_) => worker.run_errand(masked),
        }
        worker.host.ticker.pause();
        // A thread may have blocked the tick's signal on this worker, which was then unseated. Undo that.
        worker.host.restore_signal_mask();
        worker.flush_caches(masked);
        worker.become_spare(masked);
        // The runtime's last thread may have just ended here, unseen by a dormant monitor.
        // ORDERING: SeqCst, between our count of exits and our loads of the two flags.
        fence(SeqCst);
        if scheduler.dropped.load(SeqCst) {
            scheduler.rouse_monitor();
        }
        if order == Order::Errand(cpu) {
            // Our wake-up may have preempted the monitor, and as we sleep the kernel may give the core to a computing
            // worker instead, until its next tick. One more wake-up makes it choose again.
            status.bell.wait(Instant::after(ERRAND_AFTERMATH));
        }
    }
    scheduler.started_workers.fetch_sub(1, SeqCst);
    if worker.caches(|caches| caches.tasks.give_back(masked, usize::MAX)) {
        ring_keepers();
    }
    local().host.set(ptr::null());
    status.tid.store(0, Relaxed);
}

impl Worker {
    fn become_spare(&self, masked: &Masked) {
        // A spare has to get a core as soon as it is woken.
        self.prefer_short_turns(true);
        self.scheduler.spares.join(masked, self.status);
        self.scheduler.cpus.iter().for_each(|cpu| self.scheduler.fill_seat(masked, cpu));
    }
}
