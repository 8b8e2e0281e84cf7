//! Back end: tokio's multi-thread runtime.

mod basic;
mod crowd;
mod http;

use basic::*;
use peers::*;
use std::time::Duration;

fn main() {
    let name = start();
    // Before the runtime starts, so that what it sets aside counts.
    let before = memory();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers()).enable_all().build().unwrap();
    // A spawned root, so that the workload and its spawns run on a worker.
    let root = runtime.spawn(async move {
        let value = match &*name {
            "yield" => per_op(FIRST_N, yields).await,
            "spawn" => per_op(FIRST_N, spawns).await,
            "pingpong" => per_op(FIRST_N, pingpong).await,
            "mutex-free" => per_op(FIRST_N, mutex_free).await,
            "mutex-hot" => per_op(FIRST_N, mutex_hot).await,
            "condvar" => per_op(FIRST_N, condvar).await,
            "semaphore" => per_op(FIRST_N, semaphore).await,
            "rwlock" => per_op(FIRST_N, rwlock).await,
            "channel" => per_op(FIRST_N, channel).await,
            "skynet" => per_op(1, skynet).await / 1e6,
            "parked" => parked(thread_count(), before).await,
            "hog-latency" => hog_latency().await,
            "compute" => compute().await,
            "echo" => per_op(FIRST_N, echo).await,
            "timers" => return crowd::timers(thread_count()).await,
            "growth" => return crowd::growth(thread_count()).await,
            "http" => return http::listen().await,
            _ => panic!("unknown workload {name}"),
        };
        report(&name, value);
    });
    runtime.block_on(root).unwrap();
}

async fn per_op<F: Future<Output = Duration>>(mut n: u64, pass: fn(u64) -> F) -> f64 {
    loop {
        let took = pass(n).await;
        let Some(times) = longer(took) else { return nanos_each(took, n) };
        n *= times;
    }
}
