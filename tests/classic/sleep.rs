use crate::support::{everywhere, on_cpus, panic_of};
use setpark::sync::SpinLock;
use setpark::sync::classic::{Futex, Lock, sleep, wakeup};
use setpark::{interrupt, thread};

fn yield_until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::yield_now();
    }
}

/// Counts itself, sleeps once with no loop, and counts itself again.
fn sleep_once<C>(channel: &C, steps: &SpinLock<usize>) {
    let mut guard = steps.lock();
    *guard += 1;
    *sleep(channel, guard) += 1;
}

#[test]
fn no_wakeup_is_lost_between_a_green_and_an_os_thread() {
    everywhere(|_| {
        let turn = SpinLock::new(0);
        let play = |me| {
            for _ in 0..100 {
                let mut guard = turn.lock();
                while *guard % 2 != me {
                    guard = sleep(&turn, guard);
                }
                *guard += 1;
                wakeup(&turn);
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| play(0));
            play(1);
        });
        assert_eq!(turn.into_inner(), 200);
    });
}

#[test]
fn wakeup_wakes_all_on_its_channel_and_no_others() {
    everywhere(|_| {
        // More channels than the table has queues, so some share one.
        let (channels, steps) = ([0u8; 300], [const { SpinLock::new(0) }; 300]);
        // One that comes too early is not remembered.
        channels.iter().for_each(wakeup);
        thread::scope(|scope| {
            for (channel, steps) in channels.iter().zip(&steps) {
                (0..2).for_each(|_| _ = scope.spawn(move || sleep_once(channel, steps)));
            }
            yield_until(|| steps.iter().all(|steps| *steps.lock() >= 2));
            let mut seen = Vec::new();
            for (channel, steps) in channels.iter().zip(&steps) {
                seen.push(*steps.lock());
                wakeup(channel);
                yield_until(|| *steps.lock() == 4);
            }
            assert_eq!(seen, [2; 300]);
        });
    });
}

#[test]
fn a_sleeper_on_a_futex_locks_address_takes_no_wake_from_its_waiter() {
    on_cpus(1, || {
        let (lock, steps) = (Lock::<Futex, ()>::new(()), SpinLock::new(0));
        thread::scope(|scope| {
            scope.spawn(|| sleep_once(&lock, &steps));
            yield_until(|| *steps.lock() == 1);
            let (guard, waiter) = (lock.lock(), scope.spawn(|| drop(lock.lock())));
            // SAFETY: the raw lock is only printed.
            yield_until(|| format!("{:?}", unsafe { lock.raw() }).contains("word: 2"));
            drop(guard);
            waiter.join().unwrap();
            let before = *steps.lock();
            wakeup(&lock);
            assert_eq!(before, 1);
        });
    });
}

#[test]
fn sleeping_under_a_second_spin_lock_panics_and_frees_both() {
    on_cpus(1, || {
        let (outer, inner) = (SpinLock::new(()), SpinLock::new(()));
        let message = panic_of(|| (outer.lock(), sleep(&inner, inner.lock())));
        assert!(message.contains("may not park"), "{message}");
        assert!(!interrupt::is_disabled());
        assert!(outer.try_lock().is_some() && inner.try_lock().is_some());
        // It would spin here if the panic had kept the table's guard.
        wakeup(&inner);
    });
}
