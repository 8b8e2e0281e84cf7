//! xv6's `sigalarm`: a handler that interrupts a thread every N ticks of its own CPU time.
//!
//! The handler can come between any two instructions, so one thread can race with itself. No lock can help, as the
//! code that holds it cannot go on until the handler returns. The cure is to mask.

mod common;

use common::{MS, Timer, add_one, broken, compute, fixed, heading};
use setpark::interrupt;
use setpark::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

/// How often the handler has run, and a count that it shares with the code that it interrupts.
static RINGS: AtomicU64 = AtomicU64::new(0);
static SHARED: AtomicU64 = AtomicU64::new(0);

/// Runs `f` with the handler due every `ticks`.
fn with_alarm<T>(ticks: u32, f: impl FnOnce() -> T) -> T {
    RINGS.store(0, Relaxed);
    SHARED.store(0, Relaxed);
    let handler = || {
        RINGS.fetch_add(1, Relaxed);
        add_one(&SHARED);
    };
    // SAFETY: the handler only touches atomics. It does not allocate, park or panic.
    let _alarm = unsafe { interrupt::set_alarm(ticks, handler) };
    f()
}

/// Computes until the handler has run ten times. The loop never calls it, or yields.
fn time_ten_rings(ticks: u32) {
    let start = Instant::now();
    with_alarm(ticks, || {
        while RINGS.load(Relaxed) < 10 {
            compute();
        }
    });
    let (rings, time) = (RINGS.load(Relaxed), start.elapsed());
    Timer::start(10 * MS).repeat(compute);
    let late = RINGS.load(Relaxed) - rings;
    fixed(&format!("N = {ticks}"), late == 0, format!("{rings} rings in {time:.1?}, and {late} once it was dropped"));
}

/// Adds to the shared count while the handler does too. Says whether no add was lost.
fn share(masked: bool) -> (bool, String) {
    let timer = Timer::start(100 * MS);
    let adds = with_alarm(1, || {
        timer.repeat(|| {
            let _mask = masked.then(interrupt::disable);
            add_one(&SHARED);
        })
    });
    let rings = RINGS.load(Relaxed);
    let lost = adds + rings - SHARED.load(Relaxed);
    (lost == 0, format!("{lost} of the handler's {rings} adds were lost"))
}

fn main() {
    common::start("A handler runs every N ticks during a computation, as an interrupt does.");
    common::run(common::all_cpus(), || {
        heading("An alarm every N ticks");
        [1, 4, 16].into_iter().for_each(time_ten_rings);

        heading("One thread and its handler add to the same counter");
        let (right, outcome) = share(false);
        broken("unmasked", !right, outcome);
        let (right, outcome) = share(true);
        fixed("masked", right, outcome);
    });
}
