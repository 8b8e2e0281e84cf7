//! A worker's life: it is hired, waits as a spare, serves a CPU, and waits again.
//!
//! | State     | It is                                                   | It leaves that state when                        |
//! |-----------|---------------------------------------------------------|--------------------------------------------------|
//! | Spare     | listed in `Spares`, and asleep                          | it gets an order, or has been unneeded for long  |
//! | Busy      | running threads, and holds a CPU's seat                 | its queue is empty, or the monitor unseats it    |
//! | Idle      | searching or resting, and holds the seat                | it finds a thread                                |
//! | Unseated  | still in the thread that it was stuck in                | that thread stops; it is then a spare            |
//! | On errand | running a CPU's urgent threads beside the seat's holder | none is left, or at a tick; it is then a spare   |

use super::scheduler::{Config, Scheduler};
use super::spares::{Order, Status};
use super::worker::Worker;
use crate::sys::{self, Host, Instant, Platform, kernel_thread};
use crate::task::{Masked, local};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};
use std::{io, ptr, time::Duration};

/// By then the kernel owes the monitor a turn. Without it, one short sleep in a hundred ended 2 ms late under load.
const SECOND_CHOICE: Duration = Duration::from_micros(100);

/// Starts a worker, and waits until it is among the spares. One thread at a time calls this.
pub fn hire(scheduler: &'static Scheduler, config: Config) -> io::Result<()> {
    const WAITING: u32 = u32::MAX;
    // ORDERING: Acquire pairs with the Release of the worker that last had the status.
    let status = match scheduler.statuses().find(|status| status.tid.load(Acquire) == 0) {
        Some(status) => status,
        None => {
            let status = kernel_thread::boxed(Status::new(scheduler.statuses().next()))?;
            scheduler.newest_status.store(status, Release);
            // SAFETY: it is never freed.
            unsafe { &*status }
        }
    };
    let errno = AtomicU32::new(WAITING);
    let address = ptr::from_ref(&errno).expose_provenance();
    let report = move |errno: i32| {
        let word = ptr::with_exposed_provenance::<AtomicU32>(address);
        // ORDERING: Release pairs with the Acquire below, and carries the status.
        // SAFETY: `hire` does not return before this store.
        unsafe { (*word).store(errno as u32, Release) };
        sys::futex_wake(word);
    };
    scheduler.workers.fetch_add(1, SeqCst);
    let spawned = kernel_thread::spawn(Platform::get().glibc.block_size(), move || {
        work(scheduler, config, status, report);
        scheduler.workers.fetch_sub(1, SeqCst);
        if scheduler.stopping.load(SeqCst) {
            scheduler.keeper.ring();
        }
    });
    spawned.inspect_err(|_| _ = scheduler.workers.fetch_sub(1, SeqCst))?;
    loop {
        match errno.load(Acquire) {
            WAITING => _ = sys::futex_wait(&errno, WAITING, Instant::NEVER),
            0 => return Ok(()),
            errno => return Err(io::Error::from_raw_os_error(errno as i32)),
        }
    }
}

/// A worker's main function. It calls `report` with zero once it is a spare, or with the `errno` of a failure.
fn work(scheduler: &'static Scheduler, config: Config, status: &'static Status, report: impl FnOnce(i32)) {
    kernel_thread::set_name(c"setpark-worker");
    // Never lifted: no tick may preempt the scheduler loop.
    let masked = std::mem::ManuallyDrop::new(Masked::new());
    let worker = match Host::new(config.clock, config.slice, config.blocked_signals, &status.held) {
        Ok(host) => Worker::new(host, status, scheduler, config.stack_class),
        Err(error) => return report(error.raw_os_error().unwrap_or(libc::ENOMEM)),
    };
    local().host.set(ptr::from_ref(&worker).cast());
    // ORDERING: Relaxed, as joining the spares publishes it.
    status.tid.store(sys::kernel_tid(), Relaxed);
    kernel_thread::prefer_short_turns(true);
    scheduler.spares.join(&masked, status);
    report(0);
    while let Some(order) = scheduler.spares.await_order(&masked, status) {
        let (Order::Hold(cpu) | Order::Errand(cpu)) = order;
        let holds = order == Order::Hold(cpu);
        worker.cpu.set(&scheduler.cpus[cpu]);
        worker.on_errand.set(!holds);
        if holds {
            kernel_thread::prefer_short_turns(false);
        }
        worker.serve(&masked);
        if holds {
            kernel_thread::prefer_short_turns(true);
        }
        // A worker that a thread has made deaf to ticks is soon replaced, and so comes here.
        worker.host.restore_signal_mask();
        worker.flush_stacks(&masked);
        status.on_errand.store(false, Relaxed);
        scheduler.spares.join(&masked, status);
        // The runtime's last thread may have just ended here, unseen by a dormant monitor.
        // ORDERING: SeqCst, between our count of exits and our loads of the two flags.
        fence(SeqCst);
        if scheduler.dropped.load(SeqCst) {
            scheduler.rouse_monitor();
        }
        if !holds {
            // Our wake-up may have preempted the monitor, and as we sleep the kernel may give the core to a computing
            // worker instead, until its next tick. One more wake-up makes it choose again.
            status.nap(Instant::after(SECOND_CHOICE));
        }
    }
    worker.caches(|caches| caches.tasks.give_back(&masked, usize::MAX));
    local().host.set(ptr::null());
    status.tid.store(0, Release);
}
