//! The child of a `fork` is an ordinary process, from its first instruction to its exit.
//!
//! Each test has a process of its own and no deadline's thread, so that nothing holds a lock of std's at the fork.

use crate::support::*;
use setpark::sync::{Condvar, Mutex, RwLock};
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
fn a_fork_handler_may_spawn_though_a_constructor_registered_it() {
    static ANSWER: AtomicI32 = AtomicI32::new(0);
    extern "C" fn in_child() {
        // Every test's children come here.
        if ANSWER.load(SeqCst) == 1 {
            // SAFETY: the call takes no pointer.
            unsafe { libc::alarm(DEADLINE.as_secs() as u32 / 4) };
            ANSWER.store(thread::spawn(churn_os_threads).join().unwrap(), SeqCst);
            drop(setpark::interrupt::disable());
        }
    }
    extern "C" fn register() {
        // SAFETY: the handler is a plain function.
        unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
    }
    #[used]
    #[unsafe(link_section = ".init_array")]
    static AT_LOAD: extern "C" fn() = register;
    success_of(&mut child_test(|| {
        ANSWER.store(1, SeqCst);
        assert_eq!(setpark::run(|| forked(|| ANSWER.load(SeqCst))).code(), Some(42));
    }));
}

#[test]
fn a_child_that_was_forked_during_the_first_start_may_spawn() {
    /// Runs under a lock of the loader's, which holds the start up half-way. No child can take that lock.
    unsafe extern "C" fn visit(_: *mut libc::dl_phdr_info, _: usize, _: *mut std::ffi::c_void) -> i32 {
        let (tell, told) = std::sync::mpsc::channel();
        std::thread::spawn(move || (tell.send(kernel_tid()), setpark::run(|| ())));
        let starter = format!("/proc/self/task/{}/stat", told.recv().unwrap());
        wait_until(|| std::fs::read_to_string(&starter).unwrap().contains(") S "));
        forked(|| thread::spawn(|| 42).join().unwrap()).code().unwrap_or(1)
    }
    // SAFETY: the callback ignores its arguments.
    success_of(&mut child_test(|| assert_eq!(unsafe { libc::dl_iterate_phdr(Some(visit), std::ptr::null_mut()) }, 42)));
}

#[test]
fn a_child_has_the_turns_on_a_core_that_it_would_have_without_setpark() {
    /// The kernel's time slice and the nice value. Before Linux 6.12 every slice reads as zero.
    fn turn() -> (u64, i32) {
        // SAFETY: all zeroes is a valid value, and the kernel fills in no more than its size.
        unsafe {
            let mut attributes: libc::sched_attr = std::mem::zeroed();
            libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size_of_val(&attributes), 0);
            (attributes.sched_runtime, attributes.sched_nice)
        }
    }
    success_of(&mut child_test(|| {
        let usual = turn();
        let runtime = unhurried().build().unwrap();
        assert_eq!(runtime.run(|| thread::spawn_os(turn).join().unwrap()), usual);
        assert!(runtime.run(|| forked(|| (turn() != usual).into())).success());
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

#[test]
fn a_child_may_use_an_rwlock_though_its_parent_had_just_woken_a_waiter() {
    static LOCK: RwLock<()> = RwLock::new(());
    let sides: [fn(); 2] = [|| drop(LOCK.read()), || drop(LOCK.write())];
    success_of(&mut child_test(|| {
        let runtime = unhurried().build().unwrap();
        for take in sides {
            runtime.run(|| {
                let first_hold = LOCK.write();
                let waiters = [(); 3].map(|()| thread::spawn(take));
                thread::yield_now();
                // This wakes one waiter, which has had no CPU by the time of the fork.
                drop(first_hold);
                let mut held = Some(LOCK.write());
                let in_child = || {
                    let taker = thread::spawn(take);
                    thread::sleep(20 * MS);
                    held = None;
                    taker.join().map_or(1, |()| 42)
                };
                assert_eq!(forked(in_child).code(), Some(42));
                drop(held);
                waiters.into_iter().for_each(|thread| thread.join().unwrap());
            });
        }
    }));
}
