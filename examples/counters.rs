//! A counter that every CPU writes is slow however it is locked, as its cache line must travel for each add.
//!
//! A sloppy counter gives each CPU a part of its own, and moves that to the total only when it reaches a threshold.
//! The higher the threshold, the less the CPUs share, and the further the cheap read lags.

mod common;

use common::{MS, broken, fixed, heading, repeat_for};
use setpark::sync::atomic::{AtomicU64, Ordering::Relaxed};
use setpark::sync::{Counter, Mutex};
use std::time::Instant;

const THREADS: usize = 4;

/// Has every thread call `add` for a while. Says whether `read` then gives the number of calls.
fn count(add: impl Fn() + Sync, read: impl FnOnce() -> u64) -> (bool, String) {
    let start = Instant::now();
    let adds: u64 = repeat_for(100 * MS, THREADS, |_| add()).iter().sum();
    let (speed, count) = (adds as f64 / start.elapsed().as_secs_f64() / 1e3, read());
    (count == adds, format!("{speed:7.0} adds/ms, {} lost", adds.abs_diff(count)))
}

fn main() {
    common::start("One locked counter against the sloppy counter, by threshold.");
    common::warn_of_debug_build();
    common::run(common::all_cpus(), || {
        heading(format!("{THREADS} threads add to one counter"));
        let bare = AtomicU64::new(0);
        let (right, outcome) = count(|| bare.store(bare.load(Relaxed) + 1, Relaxed), || bare.load(Relaxed));
        broken("no lock", !right, outcome);

        let locked = Mutex::new(0);
        let (right, outcome) = count(|| *locked.lock().unwrap() += 1, || *locked.lock().unwrap());
        fixed("Mutex", right, outcome);

        let atomic = AtomicU64::new(0);
        let (right, outcome) = count(|| _ = atomic.fetch_add(1, Relaxed), || atomic.load(Relaxed));
        fixed("fetch_add", right, outcome);

        for threshold in [1, 4, 16, 64, 256, 1024] {
            let sloppy = Counter::new(threshold);
            let (right, outcome) = count(|| sloppy.add(1), || sloppy.exact() as u64);
            let lag = sloppy.exact() - sloppy.approximate();
            fixed(
                &format!("Counter, threshold {threshold}"),
                right,
                format!("{outcome}; the cheap read lags by {lag}"),
            );
        }
    });
}
