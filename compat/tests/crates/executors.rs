//! rayon and tokio, which schedule work of their own.

use crate::support::*;
use rayon::prelude::*;
use setpark::thread;

fn sort_and_sum(seed: usize) {
    let mut numbers: Vec<_> = (0..10_000).into_par_iter().map(|n| (n * 7919 + seed) % 10_000).collect();
    numbers.par_sort_unstable();
    assert!(numbers.iter().copied().eq(0..10_000));
    assert_eq!(numbers.par_iter().sum::<usize>(), 49_995_000);
}

#[test]
fn green_threads_share_rayons_global_pool() {
    everywhere(|_| _ = in_threads(8, sort_and_sum));
}

#[test]
fn a_rayon_pool_runs_on_green_threads() {
    everywhere(|_| {
        let spawn = |worker: rayon::ThreadBuilder| thread::Builder::new().spawn(|| worker.run()).map(drop);
        let pool = rayon::ThreadPoolBuilder::new().num_threads(8).spawn_handler(spawn).build().unwrap();
        assert_eq!(pool.broadcast(|worker| worker.index()), [0, 1, 2, 3, 4, 5, 6, 7]);
        in_threads(4, |seed| pool.install(|| sort_and_sum(seed)));
    });
}

#[test]
fn each_green_thread_can_block_on_a_tokio_runtime() {
    everywhere(|_| {
        let work = |index: usize| {
            let tokio = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
            let (sender, receiver) = tokio::sync::oneshot::channel();
            thread::spawn(move || sender.send(index));
            tokio.block_on(async {
                tokio::time::sleep(MS).await;
                thread::yield_now();
                tokio::spawn(receiver).await.unwrap().unwrap()
            })
        };
        assert!(in_threads(32, work).into_iter().eq(0..32));
    });
}
