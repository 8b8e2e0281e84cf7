//! rayon, which starts its workers with `std::thread::spawn`.

use crate::{FEW_KERNEL_THREADS, check, on_fewer_kernel_threads_than, support::*};
use rayon::prelude::*;
use setpark::Runtime;

#[test]
fn rayons_workers_are_green_in_a_runtime_that_adopts() {
    const WORKERS: usize = 100;
    check(&mut on_fewer_kernel_threads_than(FEW_KERNEL_THREADS, Runtime::builder().adopt_std_threads(true), || {
        rayon::ThreadPoolBuilder::new().num_threads(WORKERS).build_global().unwrap();
        assert!(rayon::broadcast(|worker| worker.index()).into_iter().eq(0..WORKERS));
        in_threads(4, |seed| {
            let mut numbers: Vec<_> = (0..10_000).into_par_iter().map(|n| (n * 7919 + seed) % 10_000).collect();
            numbers.par_sort_unstable();
            assert!(numbers.into_iter().eq(0..10_000));
        });
    }));
}
