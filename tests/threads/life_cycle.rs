//! `run`, and a `Runtime` from its start to the end of its kernel threads.

use crate::support::*;
use setpark::sync::{Arc, Mutex, Semaphore};
use setpark::{Runtime, thread};
use std::sync::atomic::AtomicUsize;

fn entries(folder: &str) -> usize {
    std::fs::read_dir(folder).unwrap().count()
}

#[test]
fn run_borrows_returns_and_resumes_a_panic() {
    green_and_os(|| {
        let mut word = String::from("set");
        assert_eq!(setpark::run(|| (word.push_str("park"), word.len()).1), 7);
        assert_eq!(panic_of(|| setpark::run(|| panic!("{word}"))), "setpark");
    });
}

#[test]
fn run_inside_a_green_thread_parks_only_that_thread() {
    with_runtime(unhurried(), |outer| {
        let inner = unhurried().build().unwrap();
        assert_eq!(outer.run(|| inner.run(|| outer.run(|| outer.run(|| 7)))), 7);
    });
}

#[test]
fn many_os_threads_run_on_one_runtime_at_once() {
    with_runtime(Runtime::builder(), |runtime| {
        std::thread::scope(|scope| {
            for caller in 0..4 {
                scope.spawn(move || (0..100).for_each(|n| assert_eq!(runtime.run(|| (caller, n)), (caller, n))));
            }
        })
    });
}

#[test]
fn threads_join_their_spawners_runtime_and_outlive_run() {
    with_runtime(Runtime::builder(), |runtime| {
        let (other, go) = (Runtime::builder().build().unwrap(), Arc::new(Semaphore::new(0)));
        let spawn = |go: Arc<Semaphore>| thread::spawn(move || go.wait());
        let left = runtime.run(|| [(); 3].map(|()| spawn(go.clone())));
        // A thread is counted out a moment after its join returns.
        yield_until(|| runtime.metrics().threads == 3);
        assert_eq!((other.metrics().threads, other.metrics().switches), (0, 0));
        (0..3).for_each(|_| go.post());
        left.into_iter().for_each(|thread| thread.join().unwrap());
        yield_until(|| runtime.metrics().threads == 0);
        assert!(runtime.metrics().switches >= 4);
    });
}

#[test]
fn threads_of_two_runtimes_share_a_lock() {
    let mutex = Mutex::new(AtomicUsize::new(0));
    let work = || fan(4, |_| (0..200).for_each(|_| racy_increment(&mutex.lock().unwrap(), thread::yield_now)));
    within_deadline("two runtimes", || {
        let runtimes = both_ticks(1).map(|builder| builder.build().unwrap());
        std::thread::scope(|scope| runtimes.iter().for_each(|runtime| _ = scope.spawn(|| runtime.run(work))));
    });
    assert_eq!(mutex.into_inner().unwrap().into_inner(), 1600);
}

#[test]
fn a_runtime_can_be_dropped_by_its_own_thread() {
    within_deadline("a dropped runtime", || {
        let (give, take) = setpark::sync::mpsc::channel::<Runtime>();
        let runtime = Runtime::builder().build().unwrap();
        let last = move || (drop(take.recv().unwrap()), thread::sleep(MS), thread::spawn(|| 7).join().unwrap()).2;
        let last = runtime.run(|| thread::spawn(last));
        give.send(runtime).unwrap();
        assert_eq!(last.join().unwrap(), 7);
    });
}

#[test]
fn dropped_runtimes_leave_no_kernel_thread_timer_or_descriptor() {
    success_of(&mut child_test(|| {
        let timers = || std::fs::read_to_string("/proc/self/timers").unwrap_or_default().lines().count();
        let held = || (entries("/proc/self/task"), entries("/proc/self/fd"), timers());
        let before = held();
        for round in 0..20 {
            let runtime = Runtime::builder().cpus(1 + round % 3).build().unwrap();
            assert!(held().0 > before.0);
            if round % 2 == 0 {
                runtime.run(|| drop(thread::spawn(|| thread::sleep(2 * MS))));
            }
        }
        while held() != before {
            thread::sleep(MS);
        }
    }));
}

#[test]
fn the_process_ends_without_waiting_for_detached_threads() {
    let output = output_of(&mut child_test(|| {
        setpark::run(|| {
            thread::spawn(|| yield_until(|| false));
            thread::spawn(|| compute(usize::MAX));
            thread::spawn(thread::park);
            thread::sleep(MS);
            std::process::exit(42)
        })
    }));
    assert_eq!(output.status.code(), Some(42), "{}", text(&output.stderr));
}

#[test]
fn the_variables_set_the_defaults_and_the_builder_wins() {
    let mut child = child_test(|| {
        let cpus = |builder: setpark::Builder| builder.build().unwrap().metrics().queue_lengths.len();
        assert_eq!((cpus(Runtime::builder()), cpus(Runtime::builder().cpus(5))), (3, 5));

        let preemptions = |builder: setpark::Builder| {
            let (runtime, start) = (builder.build().unwrap(), std::time::Instant::now());
            let busy = |_| {
                while start.elapsed() < 30 * MS {
                    compute(1000);
                }
            };
            runtime.run(|| fan(2, busy));
            runtime.metrics().preemptions
        };
        assert_eq!(preemptions(lone_cpu()), 0);
        yield_until(|| preemptions(lone_cpu().time_slice(SHORT_TICK)) > 0);
    });
    success_of(child.env("SETPARK_CPUS", "3").env("SETPARK_SLICE_US", "60000000"));
}
