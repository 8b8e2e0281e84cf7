//! What a schedule leaves behind, and what else the process may do meanwhile.

use crate::support::{child_test, success_of};
use crate::{bugs, found, passes};
use setpark::sim::{Explorer, FailureKind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, LazyLock, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

#[test]
fn stuck_threads_are_never_unwound_and_cost_no_kernel_thread() {
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    struct Witness;
    impl Drop for Witness {
        fn drop(&mut self) {
            DROPS.fetch_add(1, SeqCst);
        }
    }
    let stuck = || {
        let _witness = Witness;
        Barrier::new(2).wait();
    };
    success_of(&mut child_test(|| {
        let kernel_threads = || fs::read_dir("/proc/self/task").unwrap().count();
        let failure = found(Explorer::new(), FailureKind::Deadlock, stuck);
        let before = kernel_threads();
        (0..20).for_each(|_| assert!(setpark::sim::replay(failure.seed(), stuck).is_err()));
        passes(|| bugs::lock_order(true));
        assert_eq!((DROPS.load(SeqCst), kernel_threads()), (0, before));
    }));
}

#[test]
fn deadlocks_on_other_locks_are_found() {
    macro_rules! in_both_orders {
        ($mutex:ty) => {
            || {
                let locks = Arc::new([<$mutex>::new(()), <$mutex>::new(())]);
                let theirs = Arc::clone(&locks);
                let other = setpark::thread::spawn(move || drop((theirs[1].lock(), theirs[0].lock())));
                drop((locks[0].lock(), locks[1].lock()));
                other.join().unwrap();
            }
        };
    }
    found(Explorer::new(), FailureKind::Deadlock, in_both_orders!(parking_lot::Mutex<()>));
    // setpark's own lock sees the cycle first.
    let failure = found(Explorer::new(), FailureKind::Panic, in_both_orders!(setpark::sync::Mutex<()>));
    assert!(failure.to_string().contains("deadlock"), "{failure}");
}

#[test]
fn threads_that_outlive_the_closure_are_left_waiting() {
    let ticks = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&ticks);
    passes(move || {
        let ticks = Arc::clone(&counted);
        thread::spawn(move || {
            loop {
                thread::sleep(Duration::from_secs(2));
                ticks.fetch_add(1, SeqCst);
            }
        });
        thread::sleep(Duration::from_secs(5));
    });
    assert_eq!(ticks.load(SeqCst), 2 * 20);
}

#[test]
fn a_global_pool_serves_later_schedules_and_the_rest_of_the_process() {
    static POOL: LazyLock<mpsc::Sender<mpsc::Sender<()>>> = LazyLock::new(|| {
        let (sender, jobs) = mpsc::channel::<mpsc::Sender<()>>();
        thread::spawn(move || jobs.iter().for_each(|reply| reply.send(()).unwrap()));
        sender
    });
    let ask = || {
        let (reply, answer) = mpsc::channel();
        POOL.send(reply).unwrap();
        answer.recv().unwrap();
    };
    success_of(&mut child_test(|| {
        passes(ask);
        ask();
    }));
}

#[test]
fn a_lock_that_is_held_outside_is_no_deadlock() {
    static SHARED: Mutex<()> = Mutex::new(());
    static ASKED: AtomicBool = AtomicBool::new(false);
    let held = SHARED.lock().unwrap();
    let exploration = thread::spawn(|| {
        passes(|| {
            ASKED.store(true, SeqCst);
            drop(SHARED.lock());
        });
    });
    while !ASKED.load(SeqCst) && !exploration.is_finished() {
        thread::yield_now();
    }
    // Long enough for the simulated thread to park, though the test passes as well if it has not.
    thread::sleep(Duration::from_millis(50));
    drop(held);
    exploration.join().unwrap();
}

#[test]
fn explorations_run_side_by_side_and_an_ordinary_runtime_keeps_real_time() {
    let explore = || found(Explorer::new(), FailureKind::Panic, || bugs::check_then_act(false));
    setpark::run(|| {
        let explorers = [(); 3].map(|()| setpark::thread::spawn(explore));
        while !explorers.iter().all(|explorer| explorer.is_finished()) {
            let before = Instant::now();
            thread::sleep(Duration::from_millis(5));
            assert!(before.elapsed() >= Duration::from_millis(5));
        }
        explorers.into_iter().for_each(|explorer| assert_eq!(explorer.join().unwrap().preemptions(), 1));
    });
}

#[test]
fn a_thread_that_blocks_in_the_kernel_is_reported() {
    // SAFETY: the call takes no arguments.
    let failure = Explorer::new().run(|| _ = unsafe { libc::pause() }).unwrap_err();
    assert_eq!(failure.kind(), FailureKind::Stalled, "{failure}");
}
