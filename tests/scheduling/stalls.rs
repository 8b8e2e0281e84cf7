//! A CPU whose worker is stuck, with no spare to take its seat.

use crate::support::*;
use setpark::thread;
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};

#[test]
fn a_busy_cpu_runs_the_threads_queued_behind_a_blocked_one() {
    let program = || {
        let (spinning_on, done) = (AtomicI32::new(0), AtomicBool::new(false));
        let (reader, writer) = std::io::pipe().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    spinning_on.store(kernel_tid(), SeqCst);
                    (0..10_000).for_each(|step| _ = std::hint::black_box(step));
                }
            });
            for _ in 0..5 {
                while [0, kernel_tid()].contains(&spinning_on.load(SeqCst)) {
                    thread::yield_now();
                }
                scope.spawn(|| (&writer).write_all(b"x").unwrap());
                let mut byte = [0];
                Unrouted(&reader).read_exact(&mut byte).unwrap();
                assert_eq!(&byte, b"x");
            }
            done.store(true, SeqCst);
        });
    };
    for builder in both_ticks(2) {
        with_runtime(builder.max_spares(0), |runtime| runtime.run(program));
    }
}
