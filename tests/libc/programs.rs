//! Six safe programs that break on a runtime whose threads share their worker's thread-locals or wait in the kernel.

use crate::support::*;
use setpark::{Clock, Runtime, thread};
use std::collections::HashMap;
use std::net::ToSocketAddrs;
use std::{cell::RefCell, hint::black_box, panic};

const THREADS: usize = 32;

/// Runs `program` in many threads on a 100 µs wall-clock tick, over again until ticks have preempted it many times.
/// Returns how many runs that took in all.
fn under_fire(program: impl Fn(usize) + Sync) -> usize {
    let mut runs = 0;
    for cpus in cpu_counts() {
        with_runtime(Runtime::builder().cpus(cpus).time_slice(SHORT_TICK).clock(Clock::Wall), |runtime| {
            while runtime.metrics().preemptions < 100 {
                runtime.run(|| fan(THREADS, &program));
                runs += 1;
            }
        });
    }
    runs
}

#[test]
fn a_thread_local_stays_borrowed_during_a_computation() {
    thread_local!(static CELL: RefCell<usize> = const { RefCell::new(0) });
    under_fire(|me| {
        CELL.with_borrow_mut(|cell| {
            *cell = me;
            compute(200_000);
            assert_eq!(*black_box(cell), me);
        })
    });
}

#[test]
fn hash_maps_churn_the_allocator() {
    under_fire(|me| {
        let map: HashMap<_, _> = (0..1000).map(|key| (key.to_string(), vec![me; key % 50 + 1])).collect();
        assert!((0..1000).all(|key| map[&key.to_string()] == vec![me; key % 50 + 1]));
    });
}

#[test]
fn println_from_many_threads_keeps_every_line_whole() {
    const LINES: usize = 300;
    // In a child, because the test harness would capture the lines before they reached stdout's lock.
    let output = success_of(&mut child_test(|| {
        let runs = under_fire(|me| (0..LINES).for_each(|line| println!("thread {me} line {line}")));
        println!("runs {runs}");
    }));
    let (stdout, mut next, mut runs) = (text(&output.stdout), [0; THREADS], 0);
    for line in stdout.lines() {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["thread", who, "line", number] => {
                let next = &mut next[who.parse::<usize>().unwrap()];
                assert_eq!(number.parse(), Ok(*next % LINES));
                *next += 1;
            }
            ["runs", count] => runs = count.parse().unwrap(),
            [""] | ["running" | "on", ..] => {}
            _ => panic!("a torn line: {line:?}"),
        }
    }
    assert!(runs > 0);
    assert_eq!(next, [runs * LINES; THREADS]);
}

#[test]
fn a_drop_yields_during_a_panic() {
    under_fire(|_| {
        for _ in 0..20 {
            let mut seen_in_drop = false;
            let unwound = panic::catch_unwind(panic::AssertUnwindSafe(|| {
                let _yields = OnDrop(|| {
                    thread::yield_now();
                    compute(2000);
                    seen_in_drop = thread::panicking();
                });
                panic::resume_unwind(Box::new(()))
            }));
            assert!(unwound.is_err() && seen_in_drop && !thread::panicking());
        }
    });
}

#[test]
fn std_and_parking_lot_mutexes_are_held_across_ticks() {
    let (of_std, of_lot) = (std::sync::Mutex::default(), parking_lot::Mutex::default());
    let runs = under_fire(|_| {
        (0..50).for_each(|_| racy_increment(&of_std.lock().unwrap(), || compute(2000)));
        (0..50).for_each(|_| racy_increment(&of_lot.lock(), || compute(2000)));
    });
    let counts = [of_std.into_inner().unwrap().into_inner(), of_lot.into_inner().into_inner()];
    assert_eq!(counts, [runs * THREADS * 50; 2]);
}

#[test]
fn keys_commands_the_resolver_backtraces_and_dlopen_work() {
    #[inline(never)]
    fn named_frame() -> String {
        black_box(std::backtrace::Backtrace::force_capture().to_string())
    }
    let mut key = 0;
    // SAFETY: `key` is writable.
    assert_eq!(unsafe { libc::pthread_key_create(&mut key, None) }, 0);
    under_fire(|me| {
        // SAFETY: the key exists, and its value is never read through.
        assert_eq!(unsafe { libc::pthread_setspecific(key, std::ptr::without_provenance(me + 1)) }, 0);
        let echoed = std::process::Command::new("echo").arg(me.to_string()).output().unwrap();
        assert_eq!(text(&echoed.stdout), format!("{me}\n"));
        assert!(("localhost", 80).to_socket_addrs().unwrap().next().unwrap().ip().is_loopback());
        assert_mentions(&named_frame(), &["named_frame"]);
        // SAFETY: the name is a C string, libm's constructors are harmless, and the key exists.
        unsafe {
            let library = libc::dlopen(c"libm.so.6".as_ptr(), libc::RTLD_NOW);
            assert!(!library.is_null() && libc::dlclose(library) == 0);
            compute(100_000);
            assert_eq!(libc::pthread_getspecific(key).addr(), me + 1);
        }
    });
}
