//! `Runtime::metrics`.

use crate::support::{MS, Unrouted, with_runtime};
use setpark::sync::atomic::{AtomicBool, Ordering::Relaxed};
use setpark::{Runtime, interrupt, thread};

#[test]
fn threads_queues_switches_and_preemptions_are_counted() {
    with_runtime(Runtime::builder().cpus(1).max_spares(0), |runtime| {
        runtime.run(|| {
            let mask = interrupt::disable();
            let threads: Vec<_> = (0..5).map(|_| thread::spawn(thread::yield_now)).collect();
            let before = runtime.metrics();
            drop(mask);
            assert_eq!((before.threads, &before.queue_lengths[..], before.spares), (6, &[5][..], 0));
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            let after = runtime.metrics();
            assert_eq!((after.threads, &after.queue_lengths[..], after.steals), (1, &[0][..], 0));
            assert!(after.switches >= before.switches + 10);
            while runtime.metrics().preemptions == after.preemptions {}
        });
    });
}

#[test]
fn steals_and_spares_are_counted() {
    with_runtime(Runtime::builder().cpus(2).max_spares(0), |runtime| {
        runtime.run(|| {
            let ran = AtomicBool::new(false);
            thread::scope(|scope| {
                // Only a thief can run it.
                let _mask = interrupt::disable();
                scope.spawn(|| ran.store(true, Relaxed));
                while !ran.load(Relaxed) {
                    std::hint::spin_loop();
                }
            });
        });
        assert!(runtime.metrics().steals >= 1);
    });
    with_runtime(Runtime::builder().cpus(1), |runtime| {
        let (reader, writer) = std::io::pipe().unwrap();
        runtime.run(|| {
            thread::scope(|scope| {
                (0..3).for_each(|_| drop(scope.spawn(|| std::io::read_to_string(Unrouted(&reader)))));
                while runtime.metrics().spares < 3 {
                    thread::sleep(MS);
                }
                drop(writer);
            });
        });
    });
}
