//! Green and OS threads that wait on one futex.

use crate::support::*;
use setpark::thread;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

#[test]
fn an_os_thread_gets_a_std_mutex_that_green_threads_always_wait_for() {
    everywhere(|_| {
        let (lock, turns, done) = (std::sync::Mutex::new(()), AtomicUsize::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            for _ in 0..32 {
                scope.spawn(|| {
                    while !done.load(SeqCst) {
                        let held = lock.lock();
                        thread::sleep(MS / 2);
                        drop(held);
                        turns.fetch_add(1, SeqCst);
                        thread::sleep(MS / 4);
                    }
                });
            }
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    for _ in 0..3 {
                        let before = turns.load(SeqCst);
                        while turns.load(SeqCst) < before + 4 {
                            thread::sleep(MS);
                        }
                        drop(lock.lock());
                    }
                    done.store(true, SeqCst);
                });
            });
        });
    });
}
