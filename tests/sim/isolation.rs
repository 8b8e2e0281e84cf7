//! What a schedule leaves behind, and what else the process may do meanwhile.

use crate::support::{OnDrop, child_test, success_of};
use crate::{bugs, found, passes};
use setpark::sim::{Explorer, FailureKind};
use std::cell::OnceCell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, LazyLock, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{fs, hint::black_box, thread};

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

#[test]
fn a_livelock_leaves_no_thread_inside_a_call_that_holds_a_lock() {
    static LOG: Mutex<Vec<u64>> = Mutex::new(Vec::new());
    // As `println!` and an allocator do, it takes a lock of the whole process.
    #[inline(never)]
    fn log(number: u64) {
        let mut log = LOG.lock().unwrap();
        log.clear();
        log.extend((0..20).map(|n| n + number));
    }
    let test = || {
        let retry = || (0..u64::MAX).for_each(log);
        thread::scope(|scope| drop([scope.spawn(retry), scope.spawn(retry)]));
    };
    found(Explorer::new().max_steps(5000), FailureKind::Livelock, test);
    assert!(LOG.try_lock().is_ok());
    found(Explorer::new().max_steps(5000), FailureKind::Livelock, || {
        (0..u64::MAX).for_each(|_| print!("{}", black_box("")))
    });
    print!("{}", black_box(""));
}

#[test]
fn a_panic_elsewhere_in_the_process_changes_no_schedule() {
    let orders = || {
        let (sender, orders) = mpsc::channel();
        let test = move || {
            let tickets = AtomicUsize::new(0);
            let take = |_| Mutex::new(&tickets).lock().unwrap().fetch_add(1, SeqCst);
            let take_some = || {
                thread::sleep(Duration::from_secs(1));
                [(); 8].map(take)
            };
            let [taken, _] = thread::scope(|scope| [(); 2].map(|()| scope.spawn(take_some)).map(|one| one.join()));
            sender.send(taken.unwrap()).unwrap();
        };
        // These seeds preempt at one step in 4: see `sim/plan.rs`.
        (1..=8).for_each(|walk| setpark::sim::replay(walk << 17, test.clone()).unwrap());
        Vec::from_iter(orders.try_iter())
    };
    // While any thread unwinds, each unlock in the process looks at a thread-local too.
    let beside_a_panic = |expected: Vec<[usize; 8]>| {
        let _unwinding = OnDrop(|| assert_eq!(thread::spawn(orders).join().unwrap(), expected));
        std::panic::resume_unwind(Box::new(()));
    };
    success_of(&mut child_test(|| {
        let expected = orders();
        assert!(std::panic::catch_unwind(|| beside_a_panic(expected)).is_err());
    }));
}

#[test]
fn threads_that_end_in_another_exploration_change_no_schedule() {
    let churn = || thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(|| ()))));
    // The order in which the threads get to their thread-locals' destructors, just after std's lock for threads that end.
    let orders = || {
        thread_local!(static LAST: OnceCell<OnDrop<Box<dyn FnMut()>>> = const { OnceCell::new() });
        let (sender, orders) = mpsc::channel();
        let test = move || {
            let spawn = |number: usize| {
                let sender = sender.clone();
                let sign = move || sender.send(number).unwrap();
                thread::spawn(|| LAST.with(|last| drop(last.set(OnDrop(Box::new(sign))))))
            };
            [0, 1, 2, 3].map(spawn).into_iter().for_each(|thread| thread.join().unwrap());
        };
        (1..=20).for_each(|walk| setpark::sim::replay(walk << 17, test.clone()).unwrap());
        Vec::from_iter(orders.try_iter())
    };
    success_of(&mut child_test(|| {
        let (expected, done) = (orders(), AtomicBool::new(false));
        thread::scope(|scope| {
            let _stop = OnDrop(|| done.store(true, SeqCst));
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    passes(churn)
                }
            });
            assert_eq!(orders(), expected);
        });
    }));
}

#[test]
fn growing_the_pool_of_stacks_is_no_part_of_a_schedule() {
    // Each stack is a mapping of its own. Every so many mappings, the runtime starts an OS thread to measure free memory.
    let test = || {
        let never = &Barrier::new(usize::MAX);
        let large = || thread::Builder::new().stack_size(256 << 20);
        thread::scope(|scope| (0..70).for_each(|_| drop(large().spawn_scoped(scope, move || never.wait()).unwrap())));
    };
    let failure = Explorer::new().replay(0, test).unwrap_err();
    assert!(failure.kind() == FailureKind::Deadlock && !failure.to_string().contains("OS thread"), "{failure}");
}

#[test]
fn a_runtime_that_the_test_names_is_simulated_too() {
    found(Explorer::new(), FailureKind::Panic, || setpark::run(|| bugs::lost_update(false)));
    let runtime = setpark::Runtime::builder().cpus(1).build().unwrap();
    found(Explorer::new(), FailureKind::Deadlock, move || runtime.spawn(|| bugs::lock_order(false)).join().unwrap());
}
