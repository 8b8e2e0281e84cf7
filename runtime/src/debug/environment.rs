//! `SETPARK_DEBUG` and `SETPARK_TRACE`, and the reports that they print.

use super::dump::dump;
use super::recording::{self, Timeline, emit_events};
use crate::routing::threads::without_adoption;
use crate::sched::events;
use crate::sys::print;
use crate::wait::probes::order::check_lock_order;
use crate::wait::probes::stats::{lock_stats, record_lock_stats};
use crate::wait::probes::{Probe, order};
use signal_hook::{consts::SIGQUIT, iterator::Signals};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::{env, io, mem, thread, time::Duration};

const WORDS: [&str; 4] = ["dump", "order", "stats", "events"];
/// How long an exit waits for the last events. A subscriber may need a lock that the exiting thread holds.
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

/// What there is to do at exit. ORDERING: Relaxed, as they guard no data.
static PRINT_STATS: AtomicBool = AtomicBool::new(false);
static FLUSH_EVENTS: AtomicBool = AtomicBool::new(false);

/// Switches on what the variables ask for. Once that has succeeded, it does nothing.
pub fn configure() -> io::Result<()> {
    static DONE: Mutex<bool> = Mutex::new(false);
    let mut done = DONE.lock().unwrap_or_else(PoisonError::into_inner);
    if !*done {
        // SAFETY: `getauxval` accepts any key.
        // A set-user-ID program ignores the variables, or any user could make it write files.
        if unsafe { libc::getauxval(libc::AT_SECURE) } == 0 {
            obey_variables()?;
        }
        super::gdb::describe_layout();
        // SAFETY: the handler is a plain function.
        unsafe { libc::atexit(at_exit) };
        *done = true;
    }
    Ok(())
}

fn obey_variables() -> io::Result<()> {
    let value = env::var_os("SETPARK_DEBUG").unwrap_or_default();
    let value = value.to_string_lossy();
    let words: Vec<_> = value.split(',').map(str::trim).filter(|word| !word.is_empty()).collect();
    if let Some(word) = words.iter().find(|word| !WORDS.contains(word)) {
        let known = WORDS.join(", ");
        let message = format!("SETPARK_DEBUG has the unknown word {word:?}; give any of {known}, joined by commas");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    let timeline = env::var_os("SETPARK_TRACE").map(Timeline::start).transpose();
    let timeline = timeline.map_err(|error| io::Error::new(error.kind(), format!("SETPARK_TRACE: {error}")))?;
    let [dump, order, stats, events] = WORDS.map(|word| words.contains(&word));
    if dump {
        dump_on_sigquit()?;
    }
    if events {
        emit_events(true)?;
    }
    if order {
        order::PRINT.store(true, Relaxed);
        check_lock_order(true);
    }
    if stats {
        record_lock_stats(true);
    }
    PRINT_STATS.store(stats, Relaxed);
    FLUSH_EVENTS.store(events || timeline.is_some(), Relaxed);
    mem::forget(timeline);
    Ok(())
}

extern "C" fn at_exit() {
    // Finishing passes the last events to `tracing` too.
    if FLUSH_EVENTS.load(Relaxed)
        && let Err(error) = recording::finish(EXIT_TIMEOUT)
    {
        print(format!("setpark: {error}\n"));
    }
    if PRINT_STATS.load(Relaxed) {
        print_stats();
    }
}

/// Switches the recorders off in the child of a `fork`. It only stores to flags.
///
/// The child has no thread to read events, and may have inherited a probe's lock while another thread held it.
pub fn after_fork() {
    events::stop();
    [Probe::Order, Probe::Stats, Probe::Events].into_iter().for_each(|probe| probe.set(false));
    [&PRINT_STATS, &FLUSH_EVENTS].into_iter().for_each(|flag| flag.store(false, Relaxed));
}

fn print_stats() {
    print(format!("setpark: lock statistics, worst first\n{}\n", lock_stats()));
}

/// Makes SIGQUIT (`Ctrl-\`) print a [`dump`] to stderr instead of ending the program, as `SETPARK_DEBUG=dump` does.
///
/// The lock statistics follow, if they are being recorded. An OS thread does the work, and takes no lock of the
/// program's but the allocator's, so it answers however stuck the rest is. A second call does nothing.
///
/// # Errors
/// If the kernel refuses a thread or a pair of descriptors.
pub fn dump_on_sigquit() -> io::Result<()> {
    static DONE: Mutex<bool> = Mutex::new(false);
    let mut done = DONE.lock().unwrap_or_else(PoisonError::into_inner);
    let start = || {
        // The signal is added last. If the spawn failed after that, SIGQUIT would be ignored for good, because
        // signal-hook cannot restore a default action.
        let mut signals = Signals::new::<_, i32>([])?;
        let handle = signals.handle();
        let listen = move || {
            for _ in &mut signals {
                print(format!("setpark: {}\n", dump()));
                if Probe::Stats.is_on() {
                    print_stats();
                }
            }
        };
        without_adoption(|| thread::Builder::new().name("setpark-dump".into()).spawn(listen))?;
        handle.add_signal(SIGQUIT)
    };
    if !*done {
        start().map_err(|error| io::Error::new(error.kind(), format!("cannot listen for SIGQUIT: {error}")))?;
        *done = true;
    }
    Ok(())
}
