//! Starting a scheduler's kernel threads, and letting them end.

use super::monitor::{self, Monitor};
use super::scheduler::{NEWEST, Scheduler, Settings};
use super::{keeper, spares::Order};
use crate::interrupt::Masked;
use crate::machine::{kernel_thread, platform::Platform, sanitizer::Hidden};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, PoisonError};
use std::{io, ptr};

#[cfg(feature = "routing")]
pub use monitor::{CHORE, request_chore};

/// Starts a scheduler. On failure no kernel thread is left behind.
pub fn launch(settings: Settings) -> io::Result<&'static Scheduler> {
    let _hidden = Hidden::new();
    let scheduler = claim(settings);
    let tls_bytes = Platform::get().glibc.block_size();
    let started = hire_workers(scheduler, settings)
        .and_then(|()| kernel_thread::spawn(tls_bytes, move || keeper::main(scheduler)));
    if let Err(error) = started {
        let masked = Masked::new();
        monitor::stop(scheduler, &masked);
        keeper::clear_up(scheduler, &masked);
        drop(masked);
        return Err(explain(&error, settings));
    }
    if let Err(error) = kernel_thread::spawn(tls_bytes, Monitor::prepare(scheduler, settings)) {
        monitor::stop(scheduler, &Masked::new());
        return Err(explain(&error, settings));
    }
    Ok(scheduler)
}

/// Starts a worker for each CPU, and the first spare.
fn hire_workers(scheduler: &'static Scheduler, settings: Settings) -> io::Result<()> {
    for cpu in &scheduler.cpus {
        keeper::hire(scheduler, settings)?;
        // At once: a spare that is left waiting beside another ends, and hiring them all may take longer than that.
        scheduler.spares.dispatch(&Masked::new(), |worker| {
            cpu.seat.occupy(worker);
            Some(Order::Hold(cpu.index))
        });
    }
    if settings.max_spares == 0 { Ok(()) } else { keeper::hire(scheduler, settings) }
}

/// Lets a scheduler stop once its last thread has ended.
pub fn abandon(scheduler: &Scheduler) {
    scheduler.dropped.store(true, SeqCst);
    scheduler.monitor.ring();
}

/// A scheduler that an earlier runtime has left, or a new one.
fn claim(settings: Settings) -> &'static Scheduler {
    static CLAIMING: Mutex<()> = Mutex::new(());
    let _claiming = CLAIMING.lock().unwrap_or_else(PoisonError::into_inner);
    let fits = |scheduler: &&Scheduler| scheduler.cpus.len() == settings.cpus && !scheduler.in_use.swap(true, SeqCst);
    let Some(scheduler) = Scheduler::all().find(fits) else {
        let scheduler = Scheduler::leak(settings);
        NEWEST.store(ptr::from_ref(scheduler).cast_mut(), SeqCst);
        return scheduler;
    };
    let masked = Masked::new();
    scheduler.settings.with(&masked, |old| *old = settings);
    scheduler.stack_class.store(settings.stack_class, SeqCst);
    scheduler.spares.set_closed(&masked, false);
    scheduler.spawned_outside.store(0, SeqCst);
    scheduler.dropped.store(false, SeqCst);
    scheduler.stopping.store(false, SeqCst);
    for status in scheduler.statuses() {
        for count in [&status.switches, &status.preemptions, &status.steals, &status.spawned, &status.exited] {
            count.set(0);
        }
    }
    scheduler
}

fn explain(error: &io::Error, settings: Settings) -> io::Error {
    let message = format!(
        "could not start the kernel threads and timers for {} CPUs: {error}; ask for fewer CPUs, or raise the limit on \
         processes (ulimit -u), pending signals (ulimit -i) or address space (ulimit -v)",
        settings.cpus
    );
    io::Error::new(error.kind(), message)
}
