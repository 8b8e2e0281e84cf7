//! Timeouts that race with wake-ups, and ticks that land inside the waiting code.

use crate::support::*;
use setpark::park::{Unparker, setpark};
use setpark::sync::{Condvar, Mutex, Semaphore, SpinLock};
use setpark::thread;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);
const TIMEOUT: Duration = Duration::from_micros(50);

/// Sweeps from none to four timeouts, so that some round's wake-up meets its timeout.
fn delay(round: usize) -> Duration {
    TIMEOUT * (round % 40) as u32 / 10
}

#[test]
fn timers_fire_while_others_are_started_and_cancelled() {
    everywhere(|_| {
        let (turns, done) = ([Semaphore::new(1), Semaphore::new(0)], AtomicBool::new(false));
        in_threads(5, |index| {
            if index == 4 {
                (0..20).for_each(|_| thread::sleep(MS));
                done.store(true, SeqCst);
                return (0..4).for_each(|index| turns[index % 2].post());
            }
            while !done.load(SeqCst) {
                assert!(turns[index % 2].wait_timeout(HOUR));
                turns[1 - index % 2].post();
            }
        });
    });
}

#[test]
fn a_late_wake_does_not_end_the_next_wait() {
    const ROUNDS: usize = 400;
    everywhere(|_| {
        let (mailbox, posted) = (SpinLock::new(None::<[Unparker; 2]>), Semaphore::new(0));
        let released = AtomicUsize::new(0);
        let sleeper = |round| {
            let ((first, wake_first), (second, wake_second)) = (setpark(), setpark());
            *mailbox.lock() = Some([wake_first, wake_second]);
            posted.post();
            let woken = first.park_timeout(TIMEOUT);
            second.park();
            assert_eq!(released.load(SeqCst), round + 1);
            woken
        };
        let waker = |round| {
            posted.wait();
            let [first, second] = mailbox.lock().take().unwrap();
            compute_for(delay(round));
            let woke = first.unpark();
            thread::yield_now();
            released.fetch_add(1, SeqCst);
            assert!(second.unpark());
            woke
        };
        let roles: [&(dyn Fn(usize) -> bool + Sync); 2] = [&sleeper, &waker];
        let accounts = in_threads(2, |role| (0..ROUNDS).map(roles[role]).collect::<Vec<_>>());
        assert_eq!(accounts[0], accounts[1]);
    });
}

#[test]
fn a_permit_that_meets_a_timeout_goes_to_exactly_one_waiter() {
    everywhere(|_| {
        let semaphore = Semaphore::new(0);
        for round in 0..200 {
            thread::scope(|scope| {
                let timed = scope.spawn(|| semaphore.wait_timeout(TIMEOUT));
                thread::yield_now();
                let untimed = scope.spawn(|| semaphore.wait());
                thread::yield_now();
                compute_for(delay(round));
                semaphore.post();
                if timed.join().unwrap() {
                    assert!(!untimed.is_finished());
                    semaphore.post();
                }
            });
            assert!(!semaphore.try_wait());
        }
    });
}

#[test]
fn a_token_passed_with_notify_one_is_never_lost() {
    const THREADS: usize = 16;
    // A million over the four runtimes of an optimised run.
    const PASSES: usize = if cfg!(debug_assertions) { 32_000 } else { 256_000 };
    everywhere(|_| {
        let (passes, turns) = (Mutex::new(0), [const { Condvar::new() }; THREADS]);
        in_threads(THREADS, |me| {
            for _ in 0..PASSES / THREADS {
                *turns[me].wait_while(passes.lock().unwrap(), |passes| *passes % THREADS != me).unwrap() += 1;
                turns[(me + 1) % THREADS].notify_one();
            }
        });
        assert_eq!(passes.into_inner().unwrap(), PASSES);
    });
}

#[test]
fn long_timeouts_that_are_cut_short_leave_memory_flat() {
    const WAITS: usize = if cfg!(debug_assertions) { 100_000 } else { 500_000 };
    success_of(&mut child_test(|| {
        for builder in widest() {
            with_runtime(builder, |runtime| {
                let turns = [Semaphore::new(1), Semaphore::new(0)];
                let side = |side: usize, waits| {
                    for _ in 0..waits / 2 {
                        assert!(turns[side].wait_timeout(HOUR));
                        turns[1 - side].post();
                    }
                };
                runtime.run(|| in_threads(2, |index| side(index, 1000)));
                let before = status("RssAnon");
                runtime.run(|| in_threads(2, |index| side(index, WAITS)));
                let grown = status("RssAnon").saturating_sub(before) << 10;
                assert!(grown < 8 * WAITS, "{grown} bytes");
            });
        }
    }));
}
