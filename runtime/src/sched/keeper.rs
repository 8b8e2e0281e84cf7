//! The keeper: the kernel thread for the chores that may block, which the monitor must not.
//!
//! It keeps one spare worker ready, returns idle stacks to the kernel, and clears up when the runtime has stopped.

use super::scheduler::{Scheduler, Settings};
use super::spares::{Order, Status};
use super::worker::Worker;
use crate::interrupt::Masked;
use crate::machine::{clock::Moment, host::Host, kernel_thread, local::local, platform::Platform, sys};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, fence};
use std::{io, ptr, time::Duration};

/// A stack goes back to the kernel once it has lain unused for between one and two of these.
const TRIM_PERIOD: Duration = Duration::from_secs(1);
/// How long to leave a kernel that has refused a thread before asking again.
const HIRE_PAUSE: Duration = Duration::from_millis(20);
/// By then the kernel owes the monitor a turn. Without it, one short sleep in a hundred ended 2 ms late under load.
const SECOND_CHOICE: Duration = Duration::from_micros(100);

pub fn main(scheduler: &'static Scheduler) {
    kernel_thread::set_name(c"setpark-keeper");
    let masked = Masked::new();
    let settings = scheduler.settings(&masked);
    let (mut trim_at, mut hire_at, mut warned) = (Moment::NEVER, Moment(0), false);
    let mut keep_a_spare = || {
        let has_room = scheduler.workers.load(SeqCst) < settings.cpus.saturating_add(settings.max_spares);
        if has_room
            && scheduler.spares.count(&masked) == 0
            && hire_at.has_passed()
            && let Err(error) = hire(scheduler, settings)
        {
            hire_at = Moment::after(HIRE_PAUSE);
            if !std::mem::replace(&mut warned, true) {
                let kind = error.kind();
                sys::warn(format_args!(
                    "setpark: no spare worker could be started ({kind}); blocked threads will hold up others. \
                     Check ulimit -u, -i and -v"
                ));
            }
        }
    };
    while !scheduler.stopping.load(SeqCst) {
        keep_a_spare();
        if trim_at.has_passed() {
            scheduler.stacks.trim(&masked, false, &mut keep_a_spare);
            trim_at = Moment::NEVER;
        }
        if trim_at == Moment::NEVER && scheduler.stacks.has_surplus() {
            trim_at = Moment::after(TRIM_PERIOD);
        }
        scheduler.keeper.wait(trim_at);
    }
    clear_up(scheduler, &masked);
}

/// Waits for a stopping scheduler's workers to end, and frees it for another runtime.
pub fn clear_up(scheduler: &Scheduler, masked: &Masked) {
    scheduler.spares.set_closed(masked, true);
    while scheduler.workers.load(SeqCst) != 0 {
        scheduler.keeper.wait(Moment::NEVER);
    }
    scheduler.close_poller(masked);
    scheduler.stacks.trim(masked, true, || ());
    scheduler.in_use.store(false, SeqCst);
}

/// Starts a worker, and waits until it is among the spares. One thread at a time calls this.
pub fn hire(scheduler: &'static Scheduler, settings: Settings) -> io::Result<()> {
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
        work(scheduler, settings, status, report);
        scheduler.workers.fetch_sub(1, SeqCst);
        if scheduler.stopping.load(SeqCst) {
            scheduler.keeper.ring();
        }
    });
    spawned.inspect_err(|_| _ = scheduler.workers.fetch_sub(1, SeqCst))?;
    loop {
        match errno.load(Acquire) {
            WAITING => _ = sys::futex_wait(&errno, WAITING, Moment::NEVER),
            0 => return Ok(()),
            errno => return Err(io::Error::from_raw_os_error(errno as i32)),
        }
    }
}

/// A worker's life: it waits as a spare, serves a CPU, and waits again.
fn work(scheduler: &'static Scheduler, settings: Settings, status: &'static Status, report: impl FnOnce(i32)) {
    kernel_thread::set_name(c"setpark-worker");
    // Never lifted: no tick may preempt the scheduler loop.
    let masked = std::mem::ManuallyDrop::new(Masked::new());
    let worker = match Host::new(settings.clock, settings.slice, settings.blocked_signals, &status.held) {
        Ok(host) => Worker::new(host, status, scheduler, settings.stack_class),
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
            status.nap(Moment::after(SECOND_CHOICE));
        }
    }
    worker.caches(|caches| caches.records.give_back(&masked, usize::MAX));
    status.tid.store(0, Release);
}
