//! The program's own signal handlers and masks. Each test has a process of its own.

use crate::support::*;
use setpark::thread;
use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{mem, ptr};

static HANDLED: AtomicUsize = AtomicUsize::new(0);

pub fn handle(signal: i32, handler: extern "C" fn(i32, &libc::siginfo_t, usize), flags: i32) {
    // SAFETY: all zeroes is a valid action, and the handler has the signature that `SA_SIGINFO` asks for.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handler as usize, libc::SA_SIGINFO | libc::SA_RESTART | flags);
        assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
    }
}

extern "C" fn count(_: i32, _: &libc::siginfo_t, _: usize) {
    HANDLED.fetch_add(1, SeqCst);
}

pub fn raise(signal: i32) {
    // SAFETY: the signal has a handler.
    assert_eq!(unsafe { libc::raise(signal) }, 0);
}

fn block(signal: i32) -> bool {
    // SAFETY: both sets are initialised.
    unsafe {
        let (mut set, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, &mut before);
        libc::sigismember(&before, signal) == 1
    }
}

#[test]
fn a_handler_stays_on_its_worker_though_it_computes_and_sleeps() {
    extern "C" fn linger(_: i32, _: &libc::siginfo_t, _: usize) {
        let worker = kernel_tid();
        compute_for(MS);
        std::thread::sleep(MS);
        HANDLED.fetch_add(usize::from(kernel_tid() == worker), SeqCst);
    }
    success_of(&mut child_test(|| {
        for flags in [0, libc::SA_ONSTACK, libc::SA_ONSTACK | libc::SA_NODEFER] {
            handle(libc::SIGUSR1, linger, flags);
            everywhere(|_| {
                in_threads(8, |_| raise(libc::SIGUSR1));
                assert_eq!(HANDLED.swap(0, SeqCst), 8);
            });
        }
    }));
}

#[test]
fn a_storm_of_signals_whose_handler_wakes_threads_loses_nothing() {
    static SLEEPER: std::sync::OnceLock<std::thread::Thread> = std::sync::OnceLock::new();
    extern "C" fn wake(_: i32, _: &libc::siginfo_t, _: usize) {
        HANDLED.fetch_add(1, SeqCst);
        SLEEPER.wait().unpark();
    }
    let mut child = child_test(|| {
        handle(libc::SIGUSR1, wake, 0);
        let (turn, done) = (std::sync::Mutex::new(()), std::sync::atomic::AtomicBool::new(false));
        let role = |index| {
            while index != 0 && !done.load(SeqCst) {
                let _turn = turn.lock();
                std::hint::black_box(vec![index; 300]);
                thread::yield_now();
            }
            if index == 0 {
                SLEEPER.get_or_init(std::thread::current);
                for round in 1..=300 {
                    // From an OS thread, so that it lands wherever the worker has got to.
                    let worker = kernel_tid();
                    // SAFETY: the signal has a handler. A worker that has retired meanwhile gives an error.
                    let send =
                        move || unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), worker, libc::SIGUSR1) };
                    std::thread::spawn(move || (send() != 0).then(|| raise(libc::SIGUSR1)));
                    while HANDLED.load(SeqCst) < round {
                        std::thread::park();
                    }
                }
                done.store(true, SeqCst);
            }
        };
        with_runtime(chosen_tick(), |runtime| runtime.run(|| in_threads(4, role)));
        assert_eq!(HANDLED.load(SeqCst), 300);
    });
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}

#[test]
fn an_earlier_sigurg_handler_gets_its_own_signals_and_no_ticks() {
    success_of(&mut child_test(|| {
        handle(libc::SIGURG, count, 0);
        on_runtimes(
            |builder| builder.max_spares(0),
            |runtime, cpus| {
                runtime.run(|| beside_spinners(cpus, || (thread::sleep(MS), raise(libc::SIGURG))));
                assert_eq!(HANDLED.swap(0, SeqCst), 1);
            },
        );
    }));
}

#[test]
fn spares_keep_threads_running_if_the_program_takes_sigurg() {
    success_of(&mut child_test(|| {
        setpark::run(|| ());
        handle(libc::SIGURG, count, 0);
        everywhere(|cpus| {
            let running = AtomicUsize::new(0);
            in_threads(cpus + 1, |_| {
                running.fetch_add(1, SeqCst);
                while running.load(SeqCst) <= cpus {}
            });
        });
        assert_ne!(HANDLED.load(SeqCst), 0);
    }));
}

#[test]
fn workers_keep_blocked_what_the_builders_caller_had_blocked() {
    success_of(&mut child_test(|| {
        block(libc::SIGUSR2);
        block(libc::SIGURG);
        on_runtimes(
            |builder| builder.max_spares(0),
            // The sleeper needs ticks, so those at least are unblocked.
            |runtime, cpus| {
                assert!(runtime.run(|| beside_spinners(cpus, || (thread::sleep(MS), block(libc::SIGUSR2)).1)))
            },
        );
    }));
}

#[test]
fn a_sigurg_that_the_program_has_blocked_is_kept_for_its_sigwait() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            // SAFETY: all zeroes is an empty set, and both out-pointers are writable.
            let (sent, taken) = unsafe {
                let (mut set, no_time) = (mem::zeroed(), mem::zeroed());
                libc::sigaddset(&mut set, libc::SIGURG);
                let sent = libc::kill(libc::getpid(), libc::SIGURG);
                // A worker that had the signal unblocked would take it by now.
                runtime.run(|| beside_spinners(2, || compute_for(20 * MS)));
                (sent, libc::sigtimedwait(&set, ptr::null_mut(), &no_time))
            };
            assert_eq!((sent, taken), (0, libc::SIGURG));
        });
    });
    // SAFETY: the closure only changes the signal mask, which every thread of the child then inherits.
    unsafe { child.pre_exec(|| Ok(_ = block(libc::SIGURG))) };
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}

#[test]
fn a_worker_whose_thread_blocked_the_tick_gets_it_back() {
    let is_deaf = |worker| {
        let status = std::fs::read_to_string(format!("/proc/self/task/{worker}/status")).unwrap();
        let blocked = status.lines().find_map(|line| line.strip_prefix("SigBlk:\t")).unwrap();
        u64::from_str_radix(blocked, 16).unwrap() >> (libc::SIGURG - 1) & 1 == 1
    };
    for builder in both_ticks(1) {
        with_runtime(builder.max_spares(1), |runtime| {
            let worker = runtime.run(|| {
                let masked = setpark::interrupt::disable();
                block(libc::SIGURG);
                let worker = kernel_tid();
                drop(masked);
                beside_spinners(2, || wait_until(|| runtime.metrics().preemptions > 2));
                worker
            });
            wait_until(|| !is_deaf(worker));
        });
    }
}
