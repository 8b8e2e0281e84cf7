//! Many threads cost little, and what ends leaves nothing behind. Each test has a process of its own.

use crate::support::*;
use setpark::sync::{Arc, Semaphore};
use setpark::{Runtime, thread};
use std::{cell::RefCell, collections::HashMap, time::Duration};

/// Runs a child that must succeed, and passes on its figures for `--nocapture`.
fn show(mut child: std::process::Command) {
    print!("{}", text(&success_of(&mut child).stdout));
}

#[test]
fn a_hundred_thousand_sleep_at_once_and_then_give_their_memory_back() {
    const THREADS: usize = if cfg!(debug_assertions) { 20_000 } else { 100_000 };
    success_of(&mut child_test(|| {
        let [_, short_tick] = widest();
        with_runtime(short_tick, |runtime| {
            let (before, gates) = (footprint(), Arc::new([Semaphore::new(0), Semaphore::new(0)]));
            let spawn = |_| {
                let gates = gates.clone();
                let sleep = move || (gates[0].post(), gates[1].wait_timeout(Duration::from_secs(3600))).1;
                // Before Linux 6.13 each guard is a mapping.
                let refused =
                    |error: &std::io::Error| assert!(error.to_string().contains("vm.max_map_count"), "{error}");
                thread::Builder::new().spawn(sleep).inspect_err(refused).ok()
            };
            let peak = runtime.run(|| {
                let threads: Vec<_> = (0..THREADS).map_while(spawn).collect();
                threads.iter().for_each(|_| gates[0].wait());
                let peak = footprint() - before;
                threads.iter().for_each(|_| gates[1].post());
                assert!(threads.into_iter().all(|thread| thread.join().unwrap()));
                peak
            });
            wait_until(|| footprint() < before + peak / 4);
        });
    }));
}

#[test]
fn short_threads_leave_no_heap_and_no_pages_behind() {
    const THREADS: usize = if cfg!(debug_assertions) { 30_000 } else { 1_000_000 };
    thread_local!(static OWNED: RefCell<Vec<u8>> = RefCell::new(vec![0; 100]));
    show(child_test(|| {
        for builder in widest() {
            with_runtime(builder, |runtime| {
                let work = |_| (std::thread::current().id(), OWNED.with_borrow(Vec::len));
                let churn = |threads| runtime.run(|| (0..threads / 20).for_each(|_| _ = in_threads(20, work)));
                churn(1000);
                let (heap, pages) = (heap_in_use(), footprint());
                churn(THREADS);
                // The least that a thread could leak is one allocation of 32 bytes.
                wait_until(|| heap_in_use() < heap + 16 * THREADS && footprint() < pages + (4 << 20) + 16 * THREADS);
                println!("{THREADS} threads took the footprint from {} KiB to {}", pages >> 10, footprint() >> 10);
            });
        }
    }));
}

#[test]
fn a_parked_thread_keeps_no_malloc_cache_of_its_own() {
    success_of(&mut child_test(|| {
        for builder in widest() {
            let (before, gates) = (heap_in_use(), [Semaphore::new(0), Semaphore::new(0)]);
            let role = |index| {
                if index == 2000 {
                    (0..2000).for_each(|_| gates[0].wait());
                    let each = heap_in_use().saturating_sub(before) / 2000;
                    (0..2000).for_each(|_| gates[1].post());
                    // A cache would keep 3,000 bytes of what each thread has freed.
                    return assert!(each < 1500, "{each} bytes each");
                }
                std::hint::black_box((0..6).map(|key| (key, vec![1u8; 200 * key])).collect::<HashMap<_, _>>());
                gates[0].post();
                gates[1].wait();
            };
            with_runtime(builder, |runtime| runtime.run(|| in_threads(2001, role)));
        }
    }));
}

#[test]
fn one_deep_stack_goes_back_to_the_kernel() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            let before = footprint();
            let deep = || (recurse::<4096>(8000), footprint()).1;
            let peak = runtime.run(|| thread::Builder::new().stack_size(1 << 30).spawn(deep).unwrap().join().unwrap());
            assert!(peak > before + (30 << 20));
            wait_until(|| footprint() < before + (8 << 20));
        });
    });
    success_of(child.env(TICK, TICKS[1]));
}

#[test]
fn hundreds_of_runtimes_leave_no_kernel_thread_timer_or_memory_behind() {
    show(child_test(|| {
        within_deadline("short runtimes", || {
            let cycle = |rounds| {
                for builder in widest().into_iter().cycle().take(rounds) {
                    let runtime = builder.build().unwrap();
                    runtime.run(|| in_threads(20, |_| thread::yield_now()));
                }
                wait_until(|| runtime_tasks().is_empty());
                (status("RssAnon"), std::fs::read_dir("/proc/self/fd").unwrap().count())
            };
            let (before, after) = (cycle(50), cycle(250));
            println!("250 runtimes took the anonymous memory from {} KiB to {}", before.0, after.0);
            // One runtime's stacks are 250 KiB. What stays is what glibc keeps of the most threads that ran at once.
            assert!(after.0 < before.0 + 250 * 25, "from {before:?} to {after:?} KiB and descriptors");
            assert!(after.1 < before.1 + 125, "from {before:?} to {after:?} KiB and descriptors");
            // Stacks come in mappings of 128 MiB and more, which are larger than any of malloc's.
            let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
            for line in maps.lines().filter(|line| line.contains("rw-p")) {
                let mut ends = line.split(['-', ' ']).map(|end| usize::from_str_radix(end, 16).unwrap());
                assert!(ends.next().unwrap().abs_diff(ends.next().unwrap()) < 128 << 20, "{line}");
            }
            assert_eq!(std::fs::read_to_string("/proc/self/timers").unwrap_or_default(), "");
        });
    }));
}

#[test]
fn spares_retire_and_then_an_idle_runtime_makes_no_wake_ups() {
    success_of(&mut child_test(|| {
        within_deadline("idling", || {
            let runtimes = widest().map(|builder| builder.build().unwrap());
            for runtime in &runtimes {
                runtime.run(|| {
                    in_threads(20, |_| migrate());
                    thread::spawn(thread::park);
                    thread::spawn(|| thread::sleep(Duration::from_secs(3600)));
                });
            }
            wait_until(|| runtimes.iter().all(|runtime| runtime.metrics().spares == 1));
            // Longer than any period that the runtime has.
            wait_until(|| kernel_sleeps() == (thread::sleep(1200 * MS), kernel_sleeps()).1);
        });
    }));
}

#[test]
fn every_cpu_of_a_large_runtime_has_a_worker() {
    success_of(&mut child_test(|| {
        with_runtime(Runtime::builder().cpus(256).max_spares(0), |runtime| {
            let (gate, arrived) = (KernelGate::new(), Semaphore::new(0));
            std::thread::scope(|scope| {
                scope.spawn(|| runtime.run(|| in_threads(256, |_| (arrived.post(), gate.wait()))));
                (0..256).for_each(|_| arrived.wait());
                gate.admit(256);
            });
        });
    }));
}
