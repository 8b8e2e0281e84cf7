//! Starting a scheduler's kernel threads, and letting them end.

use super::monitor::Monitor;
use super::scheduler::{Config, Scheduler};
use super::worker_loop::hire;
use super::{keeper, monitor};
use crate::sys::sanitizer::Hidden;
use crate::sys::{Platform, kernel_thread};
use crate::task::{Masked, SchedulerId};
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, PoisonError};

/// Starts a scheduler. On failure its kernel threads end, perhaps after this has returned.
pub fn launch(config: Config) -> io::Result<&'static Scheduler> {
    let _hidden = Hidden::new();
    let scheduler = claim(config)?;
    let tls_bytes = Platform::get().glibc.block_size();
    let started =
        hire_workers(scheduler, config).and_then(|()| kernel_thread::spawn(tls_bytes, move || keeper::main(scheduler)));
    if let Err(error) = started {
        let masked = Masked::new();
        monitor::stop(scheduler, &masked);
        keeper::clear_up(scheduler, &masked);
        drop(masked);
        return Err(explain(&error, config));
    }
    if let Err(error) = Monitor::prepare(scheduler, config).and_then(|main| kernel_thread::spawn(tls_bytes, main)) {
        monitor::stop(scheduler, &Masked::new());
        return Err(explain(&error, config));
    }
    Ok(scheduler)
}

/// Starts a worker for each CPU, and the first spare. Each takes a vacant seat if there is one.
fn hire_workers(scheduler: &'static Scheduler, config: Config) -> io::Result<()> {
    hire(scheduler, config, config.cpus + config.max_spares.min(1))
}

/// Lets a scheduler stop once its last thread has ended.
pub fn abandon(scheduler: &Scheduler) {
    scheduler.dropped.store(true, SeqCst);
    scheduler.monitor.ring();
}

/// A scheduler that an earlier runtime has left, or a new one.
fn claim(config: Config) -> io::Result<&'static Scheduler> {
    static CLAIMING: Mutex<()> = Mutex::new(());
    let _claiming = CLAIMING.lock().unwrap_or_else(PoisonError::into_inner);
    let fits = |scheduler: &&Scheduler| scheduler.cpus.len() == config.cpus && !scheduler.in_use.swap(true, SeqCst);
    let Some(scheduler) = Scheduler::all().find(fits) else {
        let full = || io::Error::other(format!("a process has at most {} runtimes; drop some", SchedulerId::LIMIT));
        return Scheduler::leak(config).ok_or_else(full);
    };
    let masked = Masked::new();
    scheduler.config.with(&masked, |old| *old = config);
    scheduler.stack_class.store(config.stack_class, SeqCst);
    scheduler.adopts_std_threads.store(config.adopts_std_threads, SeqCst);
    scheduler.starts_through_std.store(config.starts_through_std, SeqCst);
    scheduler.spares.set_closed(&masked, false);
    scheduler.spawned_outside.store(0, SeqCst);
    scheduler.hand_offs.store(0, SeqCst);
    for cpu in &scheduler.cpus {
        cpu.queue.reset(&masked, config.slice);
        cpu.seat.reset();
        cpu.waited.set(0);
        cpu.ticks_are_failing.store(false, SeqCst);
    }
    scheduler.dropped.store(false, SeqCst);
    scheduler.stopping.store(false, SeqCst);
    for status in scheduler.statuses() {
        for count in [&status.switches, &status.preemptions, &status.steals, &status.spawned, &status.exited] {
            count.set(0);
        }
    }
    Ok(scheduler)
}

fn explain(error: &io::Error, config: Config) -> io::Error {
    let message = format!(
        "could not start the kernel threads and timers for {} CPUs: {error}; ask for fewer CPUs, or raise the limit on \
         processes (ulimit -u), pending signals (ulimit -i) or address space (ulimit -v)",
        config.cpus
    );
    io::Error::new(error.kind(), message)
}
