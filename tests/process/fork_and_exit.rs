//! Starting, copying and ending the process from a green thread.

use crate::support::*;
use setpark::thread;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Command};
use std::{cell::Cell, env, panic::catch_unwind};

#[test]
fn commands_run_and_inherit_no_blocked_signal() {
    everywhere(|_| {
        in_threads(6, |index| {
            let mut command = Command::new("grep");
            if index % 2 == 0 {
                // SAFETY: the closure does nothing. Its presence makes std call `fork`.
                unsafe { command.pre_exec(|| Ok(())) };
            }
            let output = command.args(["SigBlk", "/proc/self/status"]).output().unwrap();
            assert_eq!(text(&output.stdout), "SigBlk:\t0000000000000000\n");
        });
    });
}

#[test]
fn the_child_of_a_fork_keeps_its_thread_locals_and_can_spawn() {
    thread_local!(static OWN: Cell<usize> = const { Cell::new(0) });
    let in_child = || {
        thread::sleep(MS);
        thread::yield_now();
        let sum: usize = in_threads(3, |index| vec![index; 1000].iter().sum::<usize>()).iter().sum();
        assert_eq!((OWN.get(), sum, setpark::run(|| 1)), (7, 3000, 1));
    };
    // SAFETY: the child ends without returning.
    let fork = || unsafe {
        OWN.set(7);
        let (child, mut status) = (libc::fork(), 0);
        if child == 0 {
            libc::alarm(DEADLINE.as_secs() as u32 / 2);
            libc::_exit(if catch_unwind(in_child).is_ok() { 42 } else { 1 });
        }
        assert_eq!(libc::waitpid(child, &mut status, 0), child);
        process::ExitStatus::from_raw(status).code()
    };
    // In a process of its own and with no deadline's thread, so that nothing holds a lock of std's at the fork.
    success_of(&mut child_test(|| {
        for builder in cpu_counts().into_iter().flat_map(both_ticks) {
            assert_eq!(builder.build().unwrap().run(|| beside_spinners(2, fork)), Some(42));
        }
    }));
}

#[test]
fn exit_flushes_and_abort_kills_while_other_threads_run() {
    extern "C" fn at_exit() {
        thread::sleep(MS);
        println!(" and after");
    }
    let mut child = child_test(|| {
        let end = || {
            thread::sleep(MS);
            print!("unflushed");
            // SAFETY: the function has the right signature.
            unsafe { libc::atexit(at_exit) };
            if env::var("END").unwrap() == "exit" { process::exit(17) } else { process::abort() }
        };
        with_runtime(chosen_tick(), |runtime| runtime.run(|| beside_spinners(4, end)))
    });
    for tick in TICKS {
        let output = output_of(child.env(TICK, tick).env("END", "exit"));
        assert_eq!(output.status.code(), Some(17));
        assert!(text(&output.stdout).ends_with("unflushed and after\n"));
        assert_eq!(output_of(child.env("END", "abort")).status.signal(), Some(libc::SIGABRT));
    }
}

#[test]
fn the_child_of_a_fork_can_spawn_though_its_parent_was_spawning() {
    success_of(&mut child_test(|| {
        let started = std::sync::Arc::new(std::sync::Barrier::new(2));
        let theirs = started.clone();
        // From an OS thread, each spawn takes the guard of the free records.
        std::thread::spawn(move || {
            thread::spawn(|| ());
            theirs.wait();
            loop {
                (0..100).for_each(|_| _ = thread::spawn(|| ()));
                thread::spawn(|| ()).join().unwrap();
            }
        });
        started.wait();
        // SAFETY: each child ends without returning.
        (0..200).for_each(|_| unsafe {
            let (child, mut status) = (libc::fork(), 0);
            if child == 0 {
                libc::alarm(DEADLINE.as_secs() as u32 / 2);
                libc::_exit(thread::spawn(|| 42).join().unwrap_or(1));
            }
            assert_eq!(libc::waitpid(child, &mut status, 0), child);
            assert_eq!(process::ExitStatus::from_raw(status).code(), Some(42));
        });
    }));
}
