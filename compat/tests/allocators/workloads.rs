//! What each global allocator is put through. Its locks are plain code to the tick, so their holders get preempted.

use crate::support::*;
use setpark::sync::{Barrier, Mutex};
use setpark::thread;
use std::collections::HashMap;

#[test]
fn threads_allocate_and_free_each_others_memory() {
    everywhere(|_| {
        let swapped = Mutex::new(Vec::new());
        thread::scope(|scope| {
            for index in 0..64u8 {
                let swapped = &swapped;
                scope.spawn(move || {
                    for round in 0..10 {
                        // Large blocks bypass a thread's cache, and take the allocator's locks every time.
                        let size = |key: usize| if key.is_multiple_of(20) { 40_000 + 1000 * round } else { 1 + key };
                        let blocks: Vec<_> = (0..200).map(|key| vec![index; size(key)]).collect();
                        let theirs = std::mem::replace(&mut *swapped.lock().unwrap(), blocks);
                        assert!(theirs.iter().all(|block| [block[0], block[block.len() - 1]] == [theirs[0][0]; 2]));
                    }
                });
            }
        });
    });
}

#[test]
fn short_threads_make_and_destroy_the_allocators_caches() {
    let work = |index: usize| (0..50).map(|key| (key.to_string(), index)).collect::<HashMap<_, _>>();
    everywhere(|_| {
        for _ in 0..10 {
            let threads: Vec<_> = (0..100).map(|index| thread::spawn(move || work(index))).collect();
            assert!(threads.into_iter().map(|thread| thread.join().unwrap()["49"]).eq(0..100));
        }
    });
}

/// With `--nocapture` this shows what the allocator's cache adds to a thread.
#[test]
fn two_thousand_parked_threads_keep_their_blocks() {
    const THREADS: usize = 2000;
    let resident = || {
        let pages = std::fs::read_to_string("/proc/self/statm").unwrap();
        4096 * pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap()
    };
    let output = success_of(&mut child_test(|| {
        let (before, all) = (resident(), Barrier::new(THREADS));
        let hold = |index| {
            let block = std::hint::black_box(Box::new(index));
            if all.wait().is_leader() {
                println!("{} bytes resident for each thread", (resident() - before) / THREADS);
            }
            all.wait();
            assert_eq!(*block, index);
        };
        thread::scope(|scope| (0..THREADS).for_each(|index| _ = scope.spawn(move || hold(index))));
    }));
    print!("{}", text(&output.stdout));
}
