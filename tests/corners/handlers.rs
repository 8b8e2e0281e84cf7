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
