//! Which runtime a thread joins, and the default one.

use crate::support::*;
use setpark::{Runtime, thread};
use std::{io::ErrorKind, os::unix::process::ExitStatusExt, process::ExitStatus};

fn cpus_of_caller() -> usize {
    setpark::metrics().queue_lengths.len()
}

#[test]
fn a_thread_and_its_children_join_the_runtime_that_spawned_it_and_outlive_its_handle() {
    green_and_os(|| {
        let runtime = Runtime::builder().cpus(3).build().unwrap();
        let thread = runtime.spawn(|| {
            thread::park();
            (cpus_of_caller(), thread::spawn(cpus_of_caller).join().unwrap())
        });
        assert_eq!(runtime.metrics().threads, 1);
        drop(runtime);
        thread.thread().unpark();
        assert_eq!(thread.join().unwrap(), (3, 3));
    });
}

#[test]
fn build_default_works_once_and_neither_metrics_nor_a_failure_uses_that_up() {
    success_of(&mut child_test(|| {
        assert_eq!(cpus_of_caller(), 0);
        assert_eq!(Runtime::builder().cpus(0).build_default().unwrap_err().kind(), ErrorKind::InvalidInput);
        Runtime::builder().cpus(3).build_default().unwrap();
        assert_eq!(Runtime::builder().cpus(1).build_default().unwrap_err().kind(), ErrorKind::AlreadyExists);
        assert_eq!(
            [cpus_of_caller(), setpark::run(cpus_of_caller), thread::spawn(cpus_of_caller).join().unwrap()],
            [3; 3]
        );
    }));
}

#[test]
fn of_many_threads_that_race_to_start_the_default_runtime_one_does() {
    success_of(&mut child_test(|| {
        let start = |cpus| Runtime::builder().cpus(cpus).build_default().ok().map(|()| cpus);
        let racers: Vec<_> = (1..=8).map(|cpus| std::thread::spawn(move || start(cpus))).collect();
        let winners: Vec<_> = racers.into_iter().filter_map(|racer| racer.join().unwrap()).collect();
        assert_eq!(winners, [setpark::run(cpus_of_caller)]);
    }));
}

#[test]
fn a_runtime_says_which_kind_of_thread_it_has() {
    let mut child = child_test(|| {
        let runtime = Runtime::builder().build().unwrap();
        println!("green: {} {} {}", runtime.is_green(), runtime.run(thread::is_green), thread::is_green());
    });
    for (threads, expected) in [("green", "green: true true false"), ("os", "green: false false false")] {
        assert_mentions(&text(&success_of(child.env("SETPARK_THREADS", threads)).stdout), &[expected]);
    }
}

/// Calls `f` in a forked child, whose one thread is its main thread, and returns the child's exit code.
fn exit_code_of_fork(f: impl FnOnce()) -> Option<i32> {
    let mut status = 0;
    // SAFETY: the child calls only `f`, and `status` is writable.
    unsafe {
        match libc::fork() {
            0 => libc::_exit(quietly(f).map_or(1, |()| 0)),
            child => assert_eq!(libc::waitpid(child, &mut status, 0), child),
        }
    }
    ExitStatus::from_raw(status).code()
}

#[test]
fn run_has_as_much_stack_as_its_caller() {
    let use_twelve_mib = || assert_eq!(setpark::run(|| recurse::<4096>(3000)), 3000);
    success_of(&mut child_test(|| {
        for limit in [16 << 20, usize::MAX] {
            set_limit(libc::RLIMIT_STACK, limit);
            assert_eq!(exit_code_of_fork(use_twelve_mib), Some(0));
        }
        std::thread::Builder::new().stack_size(16 << 20).spawn(use_twelve_mib).unwrap().join().unwrap();
    }));
}

#[test]
fn a_child_that_is_forked_inside_run_ends_as_main_would() {
    success_of(&mut child_test(|| {
        for (panics, code) in [(false, 0), (true, 101)] {
            let child = setpark::run(|| {
                // SAFETY: no other thread is running.
                let child = unsafe { libc::fork() };
                if child == 0 {
                    thread::spawn(|| thread::sleep(2 * DEADLINE));
                    assert!(!panics);
                }
                child
            });
            let mut status = 0;
            // SAFETY: `status` is writable.
            assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
            assert_eq!(ExitStatus::from_raw(status).code(), Some(code));
        }
    }));
}
