//! The child of a `fork` is an ordinary process, from its first instruction to its exit.
//!
//! Each test has a process of its own and no deadline's thread, so that nothing holds a lock of std's at the fork.

use crate::support::*;
use setpark::sync::{Condvar, Mutex};
use setpark::thread;
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitStatus;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

/// Forks. The parent gets how the child ended, and the child gets `None`.
fn fork() -> Option<ExitStatus> {
    // SAFETY: the child is stopped by an alarm if it hangs, and `status` is writable.
    unsafe {
        let (child, mut status) = (libc::fork(), 0);
        if child == 0 {
            libc::alarm(DEADLINE.as_secs() as u32 / 4);
            return None;
        }
        while libc::waitpid(child, &mut status, 0) != child {}
        Some(ExitStatus::from_raw(status))
    }
}

/// Runs `f` in a child, which exits with its result.
pub fn forked(f: impl FnOnce() -> i32) -> ExitStatus {
    // SAFETY: the child ends without returning.
    fork().unwrap_or_else(|| unsafe { libc::_exit(catch_unwind(AssertUnwindSafe(f)).unwrap_or(1)) })
}

/// Makes enough threads to overfill glibc's cache of stacks, which then unmaps those of the parent's threads.
fn churn_os_threads() -> i32 {
    let start = |_| std::thread::Builder::new().stack_size(8 << 20).spawn(|| std::thread::sleep(10 * MS)).unwrap();
    (0..16).map(start).collect::<Vec<_>>().into_iter().for_each(|thread| thread.join().unwrap());
    (0..10).for_each(|_| std::thread::sleep(MS));
    42
}

#[test]
fn a_child_and_its_own_child_may_make_many_threads() {
    success_of(&mut child_test(|| {
        let from_another_thread = || std::thread::spawn(|| forked(churn_os_threads)).join().unwrap().code().unwrap();
        assert_eq!(setpark::run(|| forked(churn_os_threads)).code(), Some(42));
        assert_eq!(setpark::run(|| forked(from_another_thread)).code(), Some(42));
    }));
}

#[test]
fn a_fork_handler_that_runs_before_ours_may_spawn() {
    static ANSWER: AtomicI32 = AtomicI32::new(0);
    extern "C" fn early() {
        ANSWER.store(thread::spawn(churn_os_threads).join().unwrap(), SeqCst);
        drop(setpark::interrupt::disable());
    }
    success_of(&mut child_test(|| {
        // SAFETY: the handler is a plain function.
        unsafe { libc::pthread_atfork(None, None, Some(early)) };
        assert_eq!(setpark::run(|| forked(|| ANSWER.load(SeqCst))).code(), Some(42));
    }));
}

#[test]
fn a_child_lives_until_its_last_thread_ends() {
    extern "C" fn at_exit() {
        // SAFETY: the process is ending anyway.
        unsafe { libc::_exit(CODE.load(SeqCst)) }
    }
    static CODE: AtomicI32 = AtomicI32::new(41);
    let fork_and_return = |leave_a_thread: bool| {
        let status = fork();
        if status.is_none() {
            // SAFETY: the handler is a plain function, and the forker's `pthread_t` stays valid until it is joined.
            unsafe { libc::atexit(at_exit) };
            let forker = format!("/proc/self/task/{}/stat", kernel_tid());
            let outlive = move || {
                wait_until(|| std::fs::read_to_string(&forker).unwrap().contains(") Z "));
                CODE.store(42, SeqCst);
            };
            leave_a_thread.then(|| thread::spawn(outlive));
        }
        status.and_then(|status| status.code())
    };
    success_of(&mut child_test(|| {
        assert_eq!(thread::spawn(move || fork_and_return(false)).join().unwrap(), Some(41));
        assert_eq!(thread::spawn(move || fork_and_return(true)).join().unwrap(), Some(42));
    }));
}

#[test]
fn an_overflow_in_a_child_is_reported() {
    let output = success_of(&mut child_test(|| {
        set_limit(libc::RLIMIT_CORE, 0);
        let overflow = || forked(|| recurse::<4096>(usize::MAX) as i32);
        let status = thread::Builder::new().name("forker".into()).spawn(overflow).unwrap().join().unwrap();
        assert_eq!(status.signal(), Some(libc::SIGABRT));
    }));
    assert_mentions(&text(&output.stderr), &["thread 'forker' has overflowed its stack"]);
}

#[test]
fn a_child_may_release_and_use_a_lock_that_its_parents_threads_wait_for() {
    static LOCK: Mutex<bool> = Mutex::new(false);
    static CHANGED: Condvar = Condvar::new();
    success_of(&mut child_test(|| {
        setpark::run(|| {
            let sleepers =
                [(); 3].map(|()| thread::spawn(|| drop(CHANGED.wait_while(LOCK.lock().unwrap(), |done| !*done))));
            let_others_park();
            let mut held = Some(LOCK.lock().unwrap());
            let lockers = [(); 3].map(|()| thread::spawn(|| drop(LOCK.lock())));
            let_others_park();
            let in_child = || {
                let locker = thread::spawn(|| (*LOCK.lock().unwrap() = true, CHANGED.notify_all()));
                thread::sleep(5 * MS);
                drop(CHANGED.wait_while(held.take().unwrap(), |done| !*done));
                locker.join().map_or(1, |_| 42)
            };
            assert_eq!(forked(in_child).code(), Some(42));
            *held.unwrap() = true;
            CHANGED.notify_all();
            sleepers.into_iter().chain(lockers).for_each(|thread| thread.join().unwrap());
        });
    }));
}
