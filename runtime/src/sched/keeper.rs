//! The keeper: the kernel thread for the chores that may block, which the monitor must not.
//!
//! It keeps one spare worker ready, returns idle stacks and tasks to the kernel, and clears up when the runtime has stopped.

use super::scheduler::Scheduler;
use super::worker_loop::hire;
use crate::policy::stall::spares_to_hire;
use crate::policy::tuning::{HIRE_PAUSE, TRIM_PERIOD};
use crate::sys::{self, Instant, kernel_thread};
use crate::task::{Masked, registry, trim::trim as trim_tasks};
use std::sync::atomic::Ordering::SeqCst;

pub fn main(scheduler: &'static Scheduler) {
    kernel_thread::set_name(c"setpark-keeper");
    kernel_thread::prefer_short_turns(true);
    let masked = Masked::new();
    let config = scheduler.config(&masked);
    let (mut trim_at, mut hire_at, mut warned) = (Instant::NEVER, Instant(0), false);
    let mut keep_a_spare = || {
        let room = || config.cpus.saturating_add(config.max_spares).saturating_sub(scheduler.workers.load(SeqCst));
        // A new worker takes a vacant seat at once, and then another is needed.
        while room() != 0 && scheduler.spares.count(&masked) == 0 && hire_at.has_passed() {
            let stuck = scheduler.workers.load(SeqCst).saturating_sub(config.cpus);
            let waiting = scheduler.cpus.iter().map(|cpu| cpu.queue.glance().len() as usize).sum();
            let Err(error) = hire(scheduler, config, spares_to_hire(stuck, waiting).min(room())) else { continue };
            hire_at = Instant::after(HIRE_PAUSE);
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
            trim_tasks(&masked, &mut keep_a_spare);
            trim_at = Instant::NEVER;
        }
        if trim_at == Instant::NEVER && (scheduler.stacks.has_surplus() || registry::has_surplus()) {
            // A runtime with a very long slice has asked for threads that nothing disturbs between ticks.
            trim_at = Instant::after(TRIM_PERIOD.max(config.slice));
        }
        scheduler.keeper.wait(trim_at);
    }
    clear_up(scheduler, &masked);
}

/// Waits for a stopping scheduler's workers to end, and frees it for another runtime.
pub fn clear_up(scheduler: &Scheduler, masked: &Masked) {
    scheduler.spares.set_closed(masked, true);
    while scheduler.workers.load(SeqCst) != 0 {
        scheduler.keeper.wait(Instant::NEVER);
    }
    scheduler.close_poller();
    scheduler.stacks.trim(masked, true, || ());
    trim_tasks(masked, || ());
    scheduler.in_use.store(false, SeqCst);
}
