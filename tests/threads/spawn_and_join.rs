//! `setpark::thread`: spawning, joining, panics, sleeping and the park token.

use crate::support::*;
use setpark::sync::Semaphore;
use setpark::thread;
use std::collections::HashSet;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

#[test]
fn join_returns_each_threads_own_result() {
    everywhere(|_| {
        let threads: Vec<_> = (0..2000).map(|n| thread::spawn(move || n.to_string())).collect();
        for (n, thread) in threads.into_iter().enumerate().rev() {
            assert_eq!(thread.join().unwrap(), n.to_string());
        }
    });
}

#[test]
fn a_tree_of_threads_adds_up() {
    fn fibonacci(n: u32) -> u32 {
        if n < 2 {
            return n;
        }
        let halves = [1, 2].map(|less| thread::spawn(move || fibonacci(n - less)));
        halves.into_iter().map(|half| half.join().unwrap()).sum()
    }
    everywhere(|_| assert_eq!(fibonacci(16), 987));
}

#[test]
fn a_large_closure_and_result_arrive_whole() {
    everywhere(|_| {
        let sent: [u64; 4096] = std::array::from_fn(|n| n as u64);
        assert_eq!(thread::spawn(move || sent).join().unwrap(), sent);
    });
}

#[test]
fn an_over_aligned_closure_stays_aligned() {
    #[repr(align(4096))]
    struct Page(u8);
    everywhere(|_| {
        let page = Page(7);
        let thread = thread::spawn(move || {
            let page = black_box(&page);
            (std::ptr::from_ref(page).addr() % 4096, Page(page.0 + 1))
        });
        assert!(matches!(thread.join().unwrap(), (0, Page(8))));
    });
}

#[test]
fn a_panic_ends_only_its_thread_and_reaches_join() {
    everywhere(|_| {
        let spawn = |n: u32| {
            thread::spawn(move || if n.is_multiple_of(2) { n } else { std::panic::resume_unwind(Box::new(n)) })
        };
        for (n, thread) in (0..).zip((0..6).map(spawn).collect::<Vec<_>>()) {
            let outcome = thread.join().map_err(|panic| *panic.downcast::<u32>().unwrap());
            assert_eq!(outcome, if n % 2 == 0 { Ok(n) } else { Err(n) });
        }
        assert!(!thread::panicking());
    });
}

#[test]
fn a_panic_drops_what_the_thread_owned() {
    everywhere(|_| {
        let owned = Arc::new(());
        let held = owned.clone();
        let thread = thread::spawn(move || {
            let _held = held;
            fail()
        });
        assert_eq!(message_of(&*thread.join().unwrap_err()), "on purpose");
        assert_eq!(Arc::strong_count(&owned), 1);
    });
}

#[test]
fn a_detached_thread_runs_and_its_result_is_dropped() {
    everywhere(|_| {
        let (go, dropped) = (Arc::new(Semaphore::new(0)), Arc::new(Semaphore::new(0)));
        let (theirs, result) = (go.clone(), dropped.clone());
        drop(thread::spawn(move || {
            theirs.wait();
            OnDrop(move || result.post())
        }));
        assert!(!dropped.try_wait());
        go.post();
        dropped.wait();
    });
}

#[test]
fn is_finished_turns_true_once_the_closure_returns() {
    everywhere(|_| {
        let go = Arc::new(Semaphore::new(0));
        let theirs = go.clone();
        let thread = thread::spawn(move || theirs.wait());
        thread::yield_now();
        assert!(!thread.is_finished());
        go.post();
        yield_until(|| thread.is_finished());
        thread.join().unwrap();
    });
}

#[test]
fn a_thread_that_joins_itself_panics() {
    everywhere(|_| {
        let (give, take) = setpark::sync::mpsc::channel::<thread::JoinHandle<()>>();
        let (tell, told) = setpark::sync::mpsc::channel();
        let thread = thread::spawn(move || tell.send(panic_of(|| take.recv().unwrap().join())).unwrap());
        give.send(thread).unwrap();
        assert_mentions(&told.recv().unwrap(), &["join itself"]);
    });
}

#[test]
fn ids_are_never_reused_and_match_the_handles() {
    everywhere(|_| {
        let mut ids = HashSet::from([thread::current().id()]);
        for _ in 0..300 {
            let thread = thread::spawn(|| thread::current().id());
            let id = thread.thread().id();
            assert_eq!(thread.join().unwrap(), id);
            assert!(ids.insert(id));
        }
    });
}

#[test]
fn a_name_belongs_to_one_thread_and_outlives_it() {
    everywhere(|_| {
        let name = "a long name, with {braces}, %s and ünïcödé\n".repeat(10);
        let named = thread::Builder::new().name(name.clone()).spawn(thread::current).unwrap().join().unwrap();
        for _ in 0..100 {
            assert_eq!(thread::spawn(thread::current).join().unwrap().name(), None);
        }
        assert_eq!(named.name(), Some(&*name));
    });
}

#[test]
fn an_os_thread_has_a_handle_too() {
    let spawned = std::thread::Builder::new().name("native".into()).spawn(|| [thread::current(), thread::current()]);
    let [first, second] = spawned.unwrap().join().unwrap();
    assert_eq!((first.name(), first.id()), (Some("native"), second.id()));
    assert_ne!(first.id(), thread::current().id());
}

#[test]
fn a_thread_can_use_the_stack_that_it_asked_for() {
    fn descend(floor: usize) -> usize {
        let frame = black_box([1u8; 1024]);
        if frame.as_ptr().addr() < floor { 0 } else { descend(floor) + usize::from(black_box(&frame)[0]) }
    }
    let use_most_of = |size: usize| {
        let top = black_box(0u8);
        assert!(descend((&raw const top).addr() - size / 8 * 7) > 0);
    };
    everywhere(|_| {
        use_most_of(2 << 20);
        for size in [64 << 10, 100_001, 8 << 20] {
            thread::Builder::new().stack_size(size).spawn(move || use_most_of(size)).unwrap().join().unwrap();
        }
    });
    with_runtime(setpark::Runtime::builder().stack_size(16 << 20), |runtime| runtime.run(|| use_most_of(16 << 20)));
}

#[test]
fn a_tiny_stack_size_is_rounded_up() {
    everywhere(|_| {
        let thread = thread::Builder::new().stack_size(0).spawn(|| format!("{:.1}", black_box(0.5)));
        assert_eq!(thread.unwrap().join().unwrap(), "0.5");
    });
}

#[test]
fn yielding_threads_take_turns() {
    with_runtime(unhurried(), |runtime| {
        let turns = [const { AtomicUsize::new(0) }; 3];
        runtime.run(|| {
            fan(3, |me| {
                for round in 1..=100 {
                    turns[me].store(round, SeqCst);
                    thread::yield_now();
                    assert!(turns.iter().all(|turn| turn.load(SeqCst) + 1 >= round), "{turns:?}");
                }
            })
        });
    });
}

#[test]
fn no_sleep_ends_early() {
    everywhere(|_| {
        fan_mixed(40, |index| {
            let (start, time) = (Instant::now(), Duration::from_micros(index as u64 * 150));
            thread::sleep(time);
            assert!(start.elapsed() >= time);
        })
    });
}

#[test]
fn an_endless_sleep_neither_ends_nor_holds_up_a_short_one() {
    static WOKE: AtomicBool = AtomicBool::new(false);
    // A child, as these threads never end.
    success_of(&mut child_test(|| {
        with_runtime(lone_cpu(), |runtime| {
            runtime.run(|| {
                for time in [Duration::MAX, Duration::from_secs(u64::MAX), Duration::from_nanos(u64::MAX)] {
                    thread::spawn(move || {
                        let _ended = OnDrop(|| WOKE.store(true, SeqCst));
                        thread::sleep(time);
                    });
                }
                thread::sleep(20 * MS);
                assert!(!WOKE.load(SeqCst));
            })
        })
    }));
}

#[test]
fn the_park_token_is_kept_but_does_not_add_up() {
    green_and_os(|| {
        thread::current().unpark();
        thread::current().unpark();
        thread::park();
        let start = Instant::now();
        thread::park_timeout(3 * MS);
        assert!(start.elapsed() >= 3 * MS);
    });
}

#[test]
fn a_stale_handle_cannot_unpark_a_later_thread() {
    everywhere(|_| {
        let ended = thread::spawn(thread::current).join().unwrap();
        ended.unpark();
        drop(ended);
        fan(20, |_| {
            let start = Instant::now();
            thread::park_timeout(2 * MS);
            assert!(start.elapsed() >= 2 * MS);
        });
    });
}

#[test]
fn green_and_os_threads_unpark_each_other() {
    everywhere(|_| {
        let (turn, handles) = (AtomicUsize::new(0), [const { std::sync::OnceLock::new() }; 2]);
        fan_mixed(2, |me| {
            handles[me].set(thread::current()).unwrap();
            let other = handles[1 - me].wait();
            for round in 0..100 {
                while turn.load(SeqCst) != 2 * round + me {
                    thread::park_timeout(Duration::MAX);
                }
                turn.fetch_add(1, SeqCst);
                other.unpark();
            }
        });
        assert_eq!(turn.into_inner(), 200);
    });
}
