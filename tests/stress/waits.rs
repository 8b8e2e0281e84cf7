//! Waiting and waking. Each step has threads and objects of its own and makes exactly the wake-ups that it needs, so
//! one that is lost is a hang.

use crate::actor::{Actor, steps};
use crate::locks::Unguarded;
use setpark::park::{Unparker, WaitQueue, setpark};
use setpark::sync::{Barrier, Condvar, Mutex, MutexGuard, OnceLock, Semaphore, SpinLock, classic};
use setpark::thread;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

steps![
    barrier,
    sleep_and_wakeup,
    bounded_buffer,
    broadcast,
    semaphore_ring,
    token_ring,
    setpark_races_timeout,
    counted_wakes,
    std_condvar,
    sleep
];

/// Waits without end, for a moment, or with a timeout that never comes.
fn wait<'a, T>(actor: &mut Actor, condvar: &Condvar, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
    match actor.dice.below(6) {
        0 => condvar.wait_timeout(guard, actor.dice.moment()).unwrap().0,
        1 => {
            let timeout = actor.dice.pick(&[Duration::MAX, Duration::from_secs(3600)]);
            let (guard, result) = condvar.wait_timeout(guard, timeout).unwrap();
            assert!(!result.timed_out());
            guard
        }
        _ => condvar.wait(guard).unwrap(),
    }
}

fn bounded_buffer(actor: &mut Actor) {
    let (pairs, items, room) = (actor.dice.few(1..=4), actor.dice.few(1..=60), actor.dice.few(1..=4));
    let (buffer, filled, emptied) = (Mutex::new(VecDeque::new()), Condvar::new(), Condvar::new());
    let taken = actor.together(2 * pairs, |index, actor| {
        let produces = index < pairs;
        let (awaited, caused) = if produces { (&emptied, &filled) } else { (&filled, &emptied) };
        let mut taken = Vec::new();
        for item in 0..items {
            let mut buffer = buffer.lock().unwrap();
            while buffer.len() == if produces { room } else { 0 } {
                buffer = wait(actor, awaited, buffer);
            }
            if produces {
                buffer.push_back(index * items + item);
            } else {
                taken.extend(buffer.pop_front());
            }
            let still_held = actor.dice.one_in(2).then_some(buffer);
            caused.notify_one();
            drop(still_held);
            actor.dawdle();
        }
        taken
    });
    let mut taken = taken.concat();
    taken.sort_unstable();
    assert!(taken.into_iter().eq(0..pairs * items), "an item was lost or doubled");
}

/// Threads take turns in a fixed order, each waking all the others.
fn broadcast(actor: &mut Actor) {
    let (threads, laps) = (actor.dice.few(2..=8), actor.dice.few(1..=20));
    let (turn, changed) = (Mutex::new(0), Condvar::new());
    actor.together(threads, |index, actor| {
        for lap in 0..laps {
            let mut turn = turn.lock().unwrap();
            while *turn != lap * threads + index {
                turn = wait(actor, &changed, turn);
            }
            *turn += 1;
            changed.notify_all();
        }
    });
    assert_eq!(turn.into_inner().unwrap(), laps * threads);
}

/// Between two meetings each thread writes its own tally, and after the second reads its neighbour's.
fn barrier(actor: &mut Actor) {
    let (threads, rounds) = (actor.dice.few(1..=8), actor.dice.few(1..=20) as u64);
    let (barrier, tallies) = (Barrier::new(threads), (0..threads).map(|_| Unguarded::default()).collect::<Vec<_>>());
    let leads = actor.together(threads, |index, actor| {
        let mut leads = 0;
        for round in 1..=rounds {
            // SAFETY: until the next meeting, each thread has its own tally to itself.
            unsafe { &mut *tallies[index].0.get() }.add(|| actor.dawdle());
            leads += u64::from(barrier.wait().is_leader());
            // SAFETY: until the next meeting, nobody writes.
            assert_eq!(unsafe { &*tallies[(index + 1) % threads].0.get() }.read(), round);
            leads += u64::from(barrier.wait().is_leader());
        }
        leads
    });
    assert_eq!(leads.iter().sum::<u64>(), 2 * rounds);
}

/// As `broadcast`, in xv6's way.
fn sleep_and_wakeup(actor: &mut Actor) {
    let (threads, laps, turn) = (actor.dice.few(2..=5), actor.dice.few(1..=30), SpinLock::new(0));
    actor.together(threads, |index, actor| {
        for lap in 0..laps {
            let mut guard = turn.lock();
            while *guard != lap * threads + index {
                guard = classic::sleep(&turn, guard);
            }
            *guard += 1;
            let still_held = actor.dice.one_in(2).then_some(guard);
            classic::wakeup(&turn);
            drop(still_held);
        }
    });
    assert_eq!(turn.into_inner(), laps * threads);
}

fn semaphore_ring(actor: &mut Actor) {
    let (threads, laps, baton) = (actor.dice.few(2..=5), actor.dice.few(1..=100), &Unguarded::default());
    let turns: Vec<_> = (0..threads).map(|index| Semaphore::new(usize::from(index == 0))).collect();
    actor.together(threads, |index, actor| {
        for lap in 0..laps {
            if !actor.dice.one_in(4) || !turns[index].wait_timeout(actor.dice.moment()) {
                turns[index].wait();
            }
            // SAFETY: the ring has one permit, and we hold it.
            let baton = unsafe { &mut *baton.0.get() };
            assert_eq!(baton.read(), (lap * threads + index) as u64);
            baton.add(|| actor.dawdle());
            turns[(index + 1) % threads].post();
        }
    });
    assert_eq!(turns.iter().filter(|turn| turn.try_wait()).count(), 1);
}

/// As `semaphore_ring`, with `thread::park`.
fn token_ring(actor: &mut Actor) {
    let (threads, laps, turn) = (actor.dice.few(2..=5), actor.dice.few(1..=100), AtomicUsize::new(0));
    let handles: Vec<_> = (0..threads).map(|_| OnceLock::new()).collect();
    actor.together(threads, |index, actor| {
        handles[index].set(thread::current()).unwrap();
        let next = handles[(index + 1) % threads].wait();
        for lap in 0..laps {
            while turn.load(Acquire) != lap * threads + index {
                if actor.dice.one_in(4) { thread::park_timeout(actor.dice.moment()) } else { thread::park() }
            }
            actor.dawdle();
            turn.fetch_add(1, Release);
            next.unpark();
        }
    });
    assert_eq!(turn.into_inner(), laps * threads);
}

/// A park reports a wake-up exactly when the unpark does, and a stale unparker wakes no later wait.
fn setpark_races_timeout(actor: &mut Actor) {
    let (rounds, (sender, receiver)) = (actor.dice.few(1..=40), std::sync::mpsc::channel::<Unparker>());
    let receiver = Mutex::new(receiver);
    let outcomes = actor.together(2, |index, actor| {
        let mut stale = None::<Unparker>;
        let round = |_| {
            if index == 0 {
                let (parker, unparker) = setpark();
                sender.send(unparker).unwrap();
                actor.dawdle();
                return parker.park_timeout(if actor.dice.one_in(4) { Duration::MAX } else { actor.dice.moment() });
            }
            let unparker = receiver.lock().unwrap().recv().unwrap();
            assert!(!stale.replace(unparker.clone()).is_some_and(|stale| stale.unpark()));
            if actor.dice.one_in(2) {
                thread::sleep(actor.dice.moment());
            }
            unparker.unpark()
        };
        (0..rounds).map(round).collect::<Vec<_>>()
    });
    assert_eq!(outcomes[0], outcomes[1]);
}

/// Every wake that finds a waiter is reported by one, however close it comes to that waiter's timeout.
fn counted_wakes(actor: &mut Actor) {
    let waiters = actor.dice.few(1..=6);
    let (queue, balance) = (WaitQueue::new(waiters), AtomicU64::new(0));
    actor.together(waiters + 1, |index, actor| {
        if index < waiters {
            actor.repeat(40, |actor| {
                _ = balance.fetch_sub(queue.lock().wait_timeout(actor.dice.moment()).into(), Relaxed)
            });
            *queue.lock() -= 1;
        }
        while index == waiters && *queue.lock() != 0 {
            thread::sleep(actor.dice.moment());
            let woken = if actor.dice.one_in(4) { queue.lock().wake_all() } else { queue.lock().wake_one().into() };
            balance.fetch_add(woken as u64, Relaxed);
        }
    });
    assert_eq!(balance.into_inner() as i64, 0, "wakes and woken waiters differ in number");
    assert!(queue.lock().is_empty());
}

/// Two threads take turns through routed futex waits.
fn std_condvar(actor: &mut Actor) {
    let (laps, turn, changed) = (actor.dice.few(1..=100), std::sync::Mutex::new(0), std::sync::Condvar::new());
    actor.together(2, |index, actor| {
        for lap in 0..laps {
            let mut turn = turn.lock().unwrap();
            while *turn != 2 * lap + index {
                turn = match actor.dice.one_in(4) {
                    true => changed.wait_timeout(turn, actor.dice.moment()).unwrap().0,
                    false => changed.wait(turn).unwrap(),
                };
            }
            *turn += 1;
            drop(turn);
            changed.notify_one();
            actor.dawdle();
        }
    });
    assert_eq!(turn.into_inner().unwrap(), 2 * laps);
}

fn sleep(actor: &mut Actor) {
    actor.repeat(10, |actor| {
        let (time, start) = (actor.dice.moment(), Instant::now());
        if actor.dice.one_in(2) {
            thread::sleep(time)
        } else {
            std::thread::sleep(time)
        }
        assert!(start.elapsed() >= time, "a sleep ended early");
    });
}
