//! Signal handlers that wait. One may have interrupted malloc, whose cache the worker's next thread would get.

use crate::support::*;
use setpark::{Runtime, thread};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

/// Raises a signal whose handler calls `wait`, and checks that the worker ran no other thread meanwhile.
fn keeps_its_worker(wait: fn()) {
    static WAIT: std::sync::OnceLock<fn()> = std::sync::OnceLock::new();
    static OTHERS_RUN: AtomicUsize = AtomicUsize::new(0);
    static SEEN_IN_HANDLER: AtomicUsize = AtomicUsize::new(usize::MAX);
    extern "C" fn handler(_: i32) {
        WAIT.wait()();
        SEEN_IN_HANDLER.store(OTHERS_RUN.load(SeqCst), SeqCst);
    }
    success_of(&mut child_test(|| {
        WAIT.get_or_init(|| wait);
        // SAFETY: the handler makes only system calls and atomic operations.
        unsafe { libc::signal(libc::SIGUSR1, handler as extern "C" fn(i32) as usize) };
        let builder = Runtime::builder().cpus(1).time_slice(Duration::from_secs(60)).max_spares(0);
        with_runtime(builder, |runtime| {
            runtime.run(|| {
                thread::spawn(|| OTHERS_RUN.fetch_add(1, SeqCst));
                // SAFETY: the signal has a handler.
                unsafe { libc::raise(libc::SIGUSR1) };
            });
        });
        assert_eq!(SEEN_IN_HANDLER.load(SeqCst), 0);
    }));
}

#[test]
fn a_handler_that_yields_keeps_its_worker() {
    keeps_its_worker(std::thread::yield_now);
}

#[test]
fn a_handler_that_waits_on_a_futex_keeps_its_worker() {
    keeps_its_worker(|| {
        let (word, time) = (AtomicU32::new(0), libc::timespec { tv_sec: 0, tv_nsec: 1_000_000 });
        let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the word and the time outlive the call.
        unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, 0, &raw const time) };
    });
}

#[test]
fn a_handler_may_unpark_a_thread_whatever_it_interrupted() {
    static SLEEPER: std::sync::OnceLock<thread::Thread> = std::sync::OnceLock::new();
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    const ROUNDS: usize = 300;
    extern "C" fn handler(_: i32) {
        HANDLED.fetch_add(1, SeqCst);
        SLEEPER.wait().unpark();
    }
    let program = || {
        SLEEPER.get_or_init(thread::current);
        // These keep the worker in its scheduler loop, and often under the run queue's guard.
        for _ in 0..2 {
            thread::spawn(|| {
                while SEEN.load(SeqCst) < ROUNDS {
                    thread::yield_now();
                }
            });
        }
        let worker = kernel_tid();
        std::thread::spawn(move || {
            for round in 1..=ROUNDS {
                // SAFETY: the signal has a handler, and the runtime's one worker lasts until the last round.
                unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), worker, libc::SIGUSR1) };
                while SEEN.load(SeqCst) < round {
                    std::thread::sleep(MS / 10);
                }
            }
        });
        while SEEN.load(SeqCst) < ROUNDS {
            thread::park();
            SEEN.store(HANDLED.load(SeqCst), SeqCst);
        }
    };
    success_of(&mut child_test(|| {
        // SAFETY: the handler only counts and unparks.
        unsafe { libc::signal(libc::SIGUSR1, handler as extern "C" fn(i32) as usize) };
        with_runtime(Runtime::builder().cpus(1).max_spares(0), |runtime| runtime.run(program));
        assert_eq!(SEEN.load(SeqCst), ROUNDS);
    }));
}
