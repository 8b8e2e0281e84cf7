//! `blocking/crowd.rs`, function for function.

use peers::*;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;
use tokio::{sync::Notify, time::sleep};

struct Crowd {
    bells: Vec<Notify>,
    left: AtomicU64,
    done: Notify,
}

impl Crowd {
    async fn gather<F>(n: u64, step: impl Fn(u64, u64) -> F + Copy + Send + 'static) -> &'static Self
    where
        F: Future<Output = ()> + Send,
    {
        let bells = (0..n).map(|_| Notify::new()).collect();
        let crowd = &*Box::leak(Box::new(Self { bells, left: AtomicU64::new(n), done: Notify::new() }));
        for (me, bell) in (0..).zip(&crowd.bells) {
            tokio::spawn(async move {
                for round in 1.. {
                    if crowd.left.fetch_sub(1, SeqCst) == 1 {
                        crowd.done.notify_one();
                    }
                    bell.notified().await;
                    step(me, round).await;
                }
            });
        }
        crowd.done.notified().await;
        crowd
    }

    async fn round(&self) {
        self.left.store(self.bells.len() as u64, SeqCst);
        self.bells.iter().for_each(Notify::notify_one);
        self.done.notified().await;
    }
}

pub async fn timers(n: u64) {
    let late = Lateness::leak(n * NAPS);
    let step = move |me, _| async move {
        for index in me * NAPS..(me + 1) * NAPS {
            let due = Instant::now() + nap(index);
            sleep(nap(index)).await;
            late.record(index, due);
        }
    };
    let crowd = Crowd::gather(n, step).await;
    let before = cpu_time();
    crowd.round().await;
    report("timers", nanos_each(cpu_time() - before, n * NAPS));
    report("timers-p99", late.p99_micros());
}

pub async fn growth(n: u64) {
    let (rounds, t) = (WAKES.div_ceil(n), Instant::now());
    let step = move |me, round| async move {
        if round > rounds {
            sleep(long_nap(me, n)).await;
        }
    };
    let crowd = Crowd::gather(n, step).await;
    report("growth-spawn", nanos_each(t.elapsed(), n));
    let t = Instant::now();
    for _ in 0..rounds {
        crowd.round().await;
    }
    report("growth-wake", nanos_each(t.elapsed(), n * rounds));
    let before = cpu_time();
    crowd.round().await;
    report("growth-timer", nanos_each(cpu_time() - before, n));
}
