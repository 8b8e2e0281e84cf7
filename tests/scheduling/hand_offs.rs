//! How a CPU passes from a thread that blocks to a spare, and what the runtime says when it cannot.

use crate::support::*;
use setpark::thread::{self, Priority};
use setpark::{Runtime, blocking, interrupt};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

/// One CPU that neither a tick nor the monitor's patience with a computation will take away.
fn without_ticks() -> setpark::Builder {
    Runtime::builder().cpus(1).time_slice(Duration::from_secs(60))
}

#[test]
fn blocking_gives_up_the_cpu_before_its_closure_runs() {
    with_runtime(without_ticks(), |runtime| {
        let (ran, mut borrowed) = (AtomicBool::new(false), 0);
        runtime.run(|| {
            thread::scope(|scope| {
                scope.spawn(|| ran.store(true, SeqCst));
                let me = thread::current().id();
                // It only computes, so nothing else would let the other thread run.
                blocking(|| {
                    spin_until(&ran);
                    borrowed += u32::from(thread::current().id() == me);
                    // The other thread's worker counts too, if a crowded machine has made it wait in the kernel.
                    assert!((1..=2).contains(&runtime.metrics().blocked_workers));
                });
            });
        });
        assert_eq!(borrowed, 1);
        assert!(runtime.metrics().hand_offs >= 1);
        wait_until(|| runtime.metrics().blocked_workers == 0 && runtime.metrics().idle_spares != 0);
    });
}

#[test]
fn blocking_may_nest_park_and_panic() {
    everywhere(|_| {
        let work = |index| blocking(|| (thread::sleep(MS), blocking(|| index)).1);
        assert_eq!(in_threads(50, work), Vec::from_iter(0..50));
        assert_eq!(panic_of(|| blocking(|| panic!("inside"))), "inside");
    });
}

#[test]
fn blocking_only_calls_its_closure_where_there_is_no_cpu_to_give_up() {
    assert_eq!(blocking(|| 1), 1);
    with_runtime(without_ticks().max_spares(0), |runtime| {
        assert_eq!(runtime.run(|| (blocking(|| 2), runtime.metrics().hand_offs)), (2, 0));
    });
    with_runtime(without_ticks(), |runtime| {
        runtime.run(|| {
            let _mask = interrupt::disable();
            assert_eq!(blocking(|| runtime.metrics().blocked_workers), 0);
        });
    });
}

#[test]
fn a_thread_that_has_blocked_gives_up_the_cpu_before_its_next_run() {
    with_runtime(Runtime::builder().cpus(1).time_slice(Duration::from_secs(10)), |runtime| {
        let ran = AtomicBool::new(false);
        runtime.run(|| {
            // Far longer than the thread computes, which is what marks it.
            KernelGate::new().poll(Some(500 * MS)).unwrap();
            // It is marked when it next stops, and moves to the CPU's new worker. A short sleep may end before that.
            while runtime.metrics().blocked_workers != 0 {
                thread::sleep(MS);
            }
            let before = runtime.metrics().hand_offs;
            thread::scope(|scope| {
                scope.spawn(|| {
                    while !ran.load(SeqCst) {
                        thread::yield_now();
                    }
                });
                thread::yield_now();
                ran.store(true, SeqCst);
            });
            assert!(runtime.metrics().hand_offs > before);
        });
    });
}

#[test]
fn new_threads_start_among_those_that_never_leave_libc() {
    const THREADS: usize = 20;
    with_runtime(Runtime::builder().cpus(1), |runtime| {
        let started = AtomicUsize::new(0);
        let fill = |_| {
            started.fetch_add(1, SeqCst);
            let mut buffer = vec![0u8; 4 << 20];
            while started.load(SeqCst) < THREADS {
                std::hint::black_box(&mut buffer).fill(1);
            }
        };
        runtime.run(|| in_threads(THREADS, fill));
    });
}

#[test]
fn a_high_thread_that_yields_lets_a_lower_one_run() {
    let done = AtomicBool::new(false);
    in_order(|| {
        thread::current().set_priority(Priority::High);
        thread::scope(|scope| {
            thread::Builder::new().priority(Priority::Low).spawn_scoped(scope, || done.store(true, SeqCst)).unwrap();
            thread::yield_now();
            assert!(done.load(SeqCst));
        });
    });
}

#[test]
fn the_time_that_threads_wait_for_a_cpu_is_counted() {
    with_runtime(without_ticks(), |runtime| {
        runtime.run(|| {
            let queued = thread::spawn(|| ());
            while runtime.metrics().run_queue_wait < 5 * MS {}
            assert!(!queued.is_finished());
        });
    });
}

#[test]
fn a_stall_without_spares_names_the_setting() {
    let output = success_of(&mut child_test(|| {
        with_runtime(Runtime::builder().cpus(1).max_spares(0), |runtime| {
            let (gate, log) = (KernelGate::new(), tempfile::NamedTempFile::new().unwrap());
            // SAFETY: both descriptors are open, and this process has only this test.
            unsafe { libc::dup2(log.as_file().as_raw_fd(), 2) };
            let said = || std::fs::read_to_string(log.path()).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| runtime.run(|| in_threads(2, |_| gate.wait())));
                wait_until(|| !said().is_empty());
                gate.admit(2);
            });
            print!("{}", said());
        });
    }));
    assert_eq!(text(&output.stdout).matches("raise Builder::max_spares").count(), 1);
}
