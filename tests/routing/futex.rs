//! Code that never heard of setpark parks only its own thread.
//!
//! With one CPU, no spare and no tick, each of these would hang if its wait reached the kernel.

use crate::support::*;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Condvar, Mutex, OnceLock, RwLock, mpsc};
use std::time::{Duration, Instant};
use std::{io, ptr, thread};

fn alone(f: impl FnOnce() + Send) {
    let start = Instant::now();
    with_runtime(unhurried(), |runtime| runtime.run(f));
    assert!(start.elapsed() < Duration::from_secs(60), "only the tick moved things on");
}

/// A private futex call through libc. The error is `errno`.
fn futex(word: &AtomicU32, operation: i32, value: u32, time: Option<libc::timespec>) -> Result<i64, i32> {
    let time = time.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: both pointers are valid, and the operations used here read no further argument.
    match unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation | libc::FUTEX_PRIVATE_FLAG, value, time) } {
        -1 => Err(io::Error::last_os_error().raw_os_error().unwrap()),
        result => Ok(result),
    }
}

#[test]
fn std_and_parking_lot_locks_park() {
    alone(|| {
        let count = AtomicUsize::new(0);
        let bump = |_held: &dyn std::fmt::Debug| racy_increment(&count, || setpark::thread::sleep(MS / 10));
        let (mutex, rwlock, lot) = (Mutex::new(()), RwLock::new(()), parking_lot::Mutex::new(()));
        fan(10, |_| bump(&mutex.lock()));
        fan(10, |_| (drop(rwlock.read()), bump(&rwlock.write())).1);
        fan(10, |_| bump(&lot.lock()));
        assert_eq!(count.into_inner(), 30);
    });
}

#[test]
fn stds_barrier_once_and_channel_park() {
    alone(|| {
        let (barrier, once, leaders) = (Barrier::new(10), OnceLock::new(), AtomicUsize::new(0));
        let (sender, receiver) = mpsc::sync_channel(0);
        let sum = setpark::thread::spawn(move || receiver.iter().sum::<usize>());
        fan(10, |index| {
            leaders.fetch_add(barrier.wait().is_leader().into(), SeqCst);
            sender.send(index + once.get_or_init(|| (setpark::thread::sleep(MS), 100).1)).unwrap();
        });
        drop(sender);
        assert_eq!((sum.join().unwrap(), leaders.into_inner()), (1045, 1));
    });
}

#[test]
fn stds_yield_sleep_and_timed_waits_let_others_run() {
    let (mutex, condvar) = (Mutex::new(()), Condvar::new());
    let waits: [(Duration, &(dyn Fn() + Sync)); 4] = [
        (Duration::ZERO, &thread::yield_now),
        (MS, &|| thread::sleep(MS)),
        (MS, &|| thread::park_timeout(MS)),
        (MS, &|| assert!(condvar.wait_timeout(mutex.lock().unwrap(), MS).unwrap().1.timed_out())),
    ];
    for (least, wait) in waits {
        alone(|| {
            let other = setpark::thread::spawn(|| ());
            while !other.is_finished() {
                let start = Instant::now();
                wait();
                assert!(start.elapsed() >= least);
            }
        });
    }
}

#[test]
fn a_futex_wait_fails_as_the_kernels_does() {
    green_and_os(|| {
        let (word, time) = (AtomicU32::new(1), |tv_sec, tv_nsec| Some(libc::timespec { tv_sec, tv_nsec }));
        assert_eq!(futex(&word, libc::FUTEX_WAIT, 0, None), Err(libc::EAGAIN));
        assert_eq!(futex(&word, libc::FUTEX_WAIT, 1, time(0, 1000)), Err(libc::ETIMEDOUT));
        assert_eq!(futex(&word, libc::FUTEX_WAIT, 1, time(-1, 0)), Err(libc::EINVAL));
        assert_eq!(futex(&word, libc::FUTEX_WAIT, 1, time(0, 1_000_000_000)), Err(libc::EINVAL));
        assert_eq!(futex(&word, libc::FUTEX_WAKE, 1, None), Ok(0));
    });
}

#[test]
fn a_futex_wake_counts_green_and_os_waiters() {
    everywhere(|_| {
        let (word, woken) = (AtomicU32::new(0), AtomicUsize::new(0));
        fan_mixed(7, |index| {
            if index != 0 {
                let for_ever = libc::timespec { tv_sec: i64::MAX, tv_nsec: 0 };
                return assert_eq!(futex(&word, libc::FUTEX_WAIT, 0, Some(for_ever)), Ok(0));
            }
            yield_until(|| {
                let count = futex(&word, libc::FUTEX_WAKE, 2, None).unwrap() as usize;
                assert!(count <= 2);
                woken.fetch_add(count, SeqCst) + count >= 6
            });
        });
        assert_eq!(woken.into_inner(), 6);
    });
}

#[test]
fn a_masked_caller_waits_in_the_kernel_and_keeps_its_cpu() {
    static RAN: AtomicBool = AtomicBool::new(false);
    alone(|| {
        let mask = setpark::interrupt::disable();
        let other = setpark::thread::spawn(|| RAN.store(true, SeqCst));
        thread::sleep(MS);
        thread::park_timeout(MS);
        assert!(!RAN.load(SeqCst));
        drop(mask);
        other.join().unwrap();
    });
}
