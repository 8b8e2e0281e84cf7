//! `interrupt::set_alarm`.

use crate::support::*;
use setpark::interrupt::{self, set_alarm};
use setpark::sync::{Semaphore, SpinLock};
use setpark::thread;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// Computes until the kernel thread under the caller has used `time`.
fn burn(time: Duration) {
    let used = || {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: `time` is writable.
        unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    };
    let start = used();
    while used().abs_diff(start) < time {
        (0..10_000).for_each(|step| _ = std::hint::black_box(step));
    }
}

fn rings_only_while_unmasked_and_set() {
    let (rung, me) = (SpinLock::new(0), thread::current().id());
    let handler = || {
        assert!(interrupt::is_disabled() && thread::current().id() == me);
        *rung.lock() += 1;
    };
    // SAFETY: the handler takes only a spin lock, and the alarm is dropped.
    let alarm = unsafe { set_alarm(1, handler) };
    while *rung.lock() < 3 {}
    let mask = interrupt::disable();
    let before = *rung.lock();
    await_ticks(8);
    assert_eq!(*rung.lock(), before);
    drop(mask);
    assert!(*rung.lock() > before);
    drop(alarm);
    let before = *rung.lock();
    burn(15 * MS);
    assert_eq!(*rung.lock(), before);
}

#[test]
fn the_mask_holds_an_alarm_off_and_dropping_it_cancels() {
    everywhere(|_| rings_only_while_unmasked_and_set());
    within_deadline("on an OS thread", rings_only_while_unmasked_and_set);
}

#[test]
fn a_handler_can_post_and_unpark_and_never_nests() {
    everywhere(|_| {
        let (posted, done, inside) = (Semaphore::new(0), AtomicBool::new(false), AtomicBool::new(false));
        let (parker, unparker) = setpark::park::setpark();
        thread::scope(|scope| {
            scope.spawn(|| {
                let handler = || {
                    assert!(!inside.swap(true, SeqCst));
                    let start = Instant::now();
                    while start.elapsed() < MS / 2 {}
                    posted.post();
                    unparker.unpark();
                    inside.store(false, SeqCst);
                };
                // SAFETY: the handler only reads the clock, posts and unparks, and the alarm is dropped.
                let _alarm = unsafe { set_alarm(1, handler) };
                spin_until(&done);
            });
            parker.park();
            (0..3).for_each(|_| posted.wait());
            done.store(true, SeqCst);
        });
    });
}

#[test]
fn only_the_threads_own_ticks_count() {
    on_cpus(1, || {
        let rung = AtomicU32::new(0);
        // SAFETY: the handler only touches an atomic, and the alarm is dropped.
        let _alarm = unsafe { set_alarm(8, || _ = rung.fetch_add(1, SeqCst)) };
        thread::spawn(|| burn(60 * MS)).join().unwrap();
        assert_eq!(rung.load(SeqCst), 0);
        while rung.load(SeqCst) == 0 {}
    });
}

#[test]
fn misuse_is_named() {
    // SAFETY: the handlers do nothing.
    unsafe {
        assert!(panic_of(|| set_alarm(0, || ())).contains("at least 1"));
        let _first = set_alarm(1, || ());
        assert!(panic_of(|| set_alarm(1, || ())).contains("has an alarm already"));
    }
}

#[test]
fn a_handler_that_parks_aborts() {
    let output = output_of(&mut child_test(|| {
        setpark::run(|| {
            // SAFETY: the thread does nothing that the handler's panic could disturb.
            let _alarm = unsafe { set_alarm(1, || thread::sleep(MS)) };
            spin_until(&AtomicBool::new(false));
        });
    }));
    assert_eq!(output.status.signal(), Some(libc::SIGABRT));
    assert!(text(&output.stderr).contains("may not park"));
}
