//! Every runnable thread gets a CPU, and an idle CPU gets a thread.

use crate::support::*;
use setpark::sync::{Mutex, Semaphore};
use setpark::thread;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// Keeps the CPU, but lends the core, of which there may be fewer than CPUs.
fn hold_cpu_until(holds: impl Fn() -> bool) {
    while !holds() {
        // SAFETY: the call takes no arguments.
        unsafe { raw_syscall(libc::SYS_sched_yield, [0; 4]) }.unwrap();
    }
}

#[test]
fn a_burst_of_computations_puts_every_cpu_to_work() {
    for cpus in cpu_counts() {
        for builder in with_and_without_ticks(cpus) {
            with_runtime(builder.max_spares(0), |runtime| {
                for _ in 0..100 {
                    let running = AtomicUsize::new(0);
                    let work = |_| {
                        running.fetch_add(1, SeqCst);
                        hold_cpu_until(|| running.load(SeqCst) == cpus);
                    };
                    runtime.run(|| in_threads(cpus, work));
                    thread::sleep(MS / 5);
                }
            });
        }
    }
}

#[test]
fn an_idle_cpu_runs_a_woken_thread_whose_waker_computes_or_blocks() {
    for builder in with_and_without_ticks(2) {
        with_runtime(builder.max_spares(0), |runtime| {
            for round in 0..20 {
                let (wake, ran, gate) = (Semaphore::new(0), AtomicBool::new(false), KernelGate::new());
                let role = |index| {
                    if index == 0 {
                        wake.wait();
                        ran.store(true, SeqCst);
                        return gate.admit(1);
                    }
                    thread::sleep(MS);
                    wake.post();
                    if round % 2 == 0 { spin_until(&ran) } else { gate.wait() }
                };
                runtime.run(|| in_threads(2, role));
            }
        });
    }
}

/// Two threads pass a turn back and forth until `stop`, which is given the count of passes.
fn bounce(stop: impl Fn(usize) -> bool + Sync) {
    let (turns, done) = ([Semaphore::new(1), Semaphore::new(0)], AtomicBool::new(false));
    in_threads(2, |side| {
        for passes in (side..).step_by(2) {
            turns[side].wait();
            let over = done.fetch_or(stop(passes), SeqCst);
            turns[1 - side].post();
            if over {
                break;
            }
        }
    });
}

#[test]
fn a_bouncing_message_does_not_pay_a_kernel_wake_up_each_time() {
    const MESSAGES: usize = 100_000;
    success_of(&mut child_test(|| {
        for builder in widest() {
            with_runtime(builder, |runtime| {
                let before = kernel_sleeps();
                runtime.run(|| bounce(|passes| passes >= MESSAGES));
                let sleeps = kernel_sleeps().saturating_sub(before);
                assert!(sleeps < MESSAGES / 4, "{sleeps} sleeps");
            });
        }
    }));
}

#[test]
fn an_endless_bounce_does_not_starve_a_sleeper() {
    for builder in with_and_without_ticks(1) {
        let woke = AtomicBool::new(false);
        let role = |index| match index {
            0 => woke.store((thread::sleep(10 * MS), true).1, SeqCst),
            _ => bounce(|_| woke.load(SeqCst)),
        };
        with_runtime(builder.max_spares(0), |runtime| runtime.run(|| in_threads(2, role)));
    }
}

#[test]
fn sleepers_that_are_always_due_do_not_starve_a_runnable_thread() {
    for builder in with_and_without_ticks(1) {
        let done = AtomicBool::new(false);
        let role = |index| {
            if index == 0 {
                (0..100).for_each(|_| thread::yield_now());
                done.store(true, SeqCst);
            }
            while !done.load(SeqCst) {
                thread::sleep(MS / 1000);
            }
        };
        with_runtime(builder.max_spares(0), |runtime| runtime.run(|| in_threads(500, role)));
    }
}

#[test]
fn yield_loops_let_a_sleeper_or_a_preempted_thread_run() {
    on_runtimes(
        |builder| builder.max_spares(0),
        |runtime, cpus| {
            for awaited in [thread::sleep, compute_for] {
                let done = AtomicBool::new(false);
                let role = |index| {
                    if index == 0 {
                        awaited(12 * MS);
                        done.store(true, SeqCst);
                    }
                    while !done.load(SeqCst) {
                        thread::yield_now();
                    }
                };
                runtime.run(|| in_threads(3 * cpus + 1, role));
            }
        },
    );
}

#[test]
fn a_sleeper_does_not_wait_for_the_slices_of_four_computations_on_each_cpu() {
    for cpus in cpu_counts() {
        // On the last of these, to wait for even one slice in each round would pass the deadline.
        for builder in with_and_without_ticks(cpus) {
            let sleeps = || (0..20).for_each(|_| thread::sleep(MS));
            with_runtime(builder, |runtime| runtime.run(|| beside_spinners(4 * cpus, sleeps)));
        }
    }
}

#[test]
fn ten_spawners_of_ten_thousand_each_lose_none() {
    everywhere(|_| {
        let sums = in_threads(10, |_| in_threads(10_000, |index| index).into_iter().sum::<usize>());
        assert_eq!(sums, [49_995_000; 10]);
    });
}

#[test]
fn a_holder_that_retakes_a_mutex_at_once_lets_another_in() {
    everywhere(|_| {
        let (mutex, holds, done) = (Mutex::new(()), AtomicUsize::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    let _held = mutex.lock().unwrap();
                    holds.fetch_add(1, SeqCst);
                    compute_for(MS / 10);
                }
            });
            let ask = |_| {
                thread::sleep(MS);
                let (before, _held) = (holds.load(SeqCst), mutex.lock().unwrap());
                holds.load(SeqCst) - before
            };
            let mut missed: Vec<_> = (0..11).map(ask).collect();
            done.store(true, SeqCst);
            missed.sort_unstable();
            // The median, as the kernel may take the asker's core at any moment. 200 holds are 20 ms.
            assert!(missed[5] < 200, "{missed:?}");
        });
    });
}

#[test]
fn a_mutex_stops_handing_over_after_one_long_hold() {
    const LOCKS: usize = 50_000;
    on_runtimes(
        |builder| builder,
        |runtime, _| {
            for threads in [2, 32, 256] {
                let (count, recovered) = (Mutex::new(0), AtomicBool::new(false));
                let switches = AtomicUsize::new(0);
                let work = |_| {
                    while !recovered.load(SeqCst) {
                        let mut count = count.lock().unwrap();
                        *count += 1;
                        if *count == 1000 {
                            thread::sleep(5 * MS);
                        } else if *count % LOCKS == 0 {
                            // A convoy switches for every lock, and never ends.
                            let now = runtime.metrics().switches as usize;
                            let stretch = now - switches.swap(now, SeqCst);
                            recovered.store(*count > LOCKS && stretch < LOCKS / 4, SeqCst);
                            assert!(*count < 100 * LOCKS, "{threads} threads still switch {stretch} times in {LOCKS}");
                        }
                    }
                };
                runtime.run(|| in_threads(threads, work));
            }
        },
    );
}
