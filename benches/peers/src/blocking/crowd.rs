//! Workloads on a crowd of threads that are all alive at once.

use crate::rt::*;
use peers::*;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

/// Threads that park between rounds, and last until the process ends.
struct Crowd {
    threads: Vec<thread::JoinHandle<()>>,
    state: &'static State,
}

struct State {
    round: AtomicU64,
    /// Threads that have yet to finish this round. The last posts `done`.
    left: AtomicU64,
    done: sync::Semaphore,
}

impl Crowd {
    /// Returns once all `n` have started. In each round, from 1, each calls `step` with its index and the round.
    fn gather(n: u64, step: impl Fn(u64, u64) + Copy + Send + 'static) -> Self {
        let state = State { round: AtomicU64::new(0), left: AtomicU64::new(n), done: sync::Semaphore::new(0) };
        let state = &*Box::leak(Box::new(state));
        let member = move |me| {
            for round in 1.. {
                if state.left.fetch_sub(1, SeqCst) == 1 {
                    state.done.post();
                }
                while state.round.load(SeqCst) < round {
                    thread::park();
                }
                step(me, round);
            }
        };
        let threads = (0..n).map(|me| thread::spawn(move || member(me))).collect();
        state.done.wait();
        Self { threads, state }
    }

    /// Wakes each thread, and waits until all have made their step.
    fn round(&self) {
        self.state.left.store(self.threads.len() as u64, SeqCst);
        self.state.round.fetch_add(1, SeqCst);
        self.threads.iter().for_each(|handle| handle.thread().unpark());
        self.state.done.wait();
    }
}

pub fn timers(n: u64) {
    let late = Lateness::leak(n * NAPS);
    let crowd = Crowd::gather(n, move |me, _| {
        for sleep in me * NAPS..(me + 1) * NAPS {
            let due = Instant::now() + nap(sleep);
            thread::sleep(nap(sleep));
            late.record(sleep, due);
        }
    });
    let before = cpu_time();
    crowd.round();
    report("timers", nanos_each(cpu_time() - before, n * NAPS));
    report("timers-p99", late.p99_micros());
}

pub fn growth(n: u64) {
    let (rounds, t) = (WAKES.div_ceil(n), Instant::now());
    let crowd = Crowd::gather(n, move |me, round| {
        if round > rounds {
            thread::sleep(long_nap(me, n));
        }
    });
    report("growth-spawn", nanos_each(t.elapsed(), n));
    let t = Instant::now();
    (0..rounds).for_each(|_| crowd.round());
    report("growth-wake", nanos_each(t.elapsed(), n * rounds));
    let before = cpu_time();
    crowd.round();
    report("growth-timer", nanos_each(cpu_time() - before, n));
}
