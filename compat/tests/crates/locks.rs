//! parking_lot and crossbeam-channel, which wait on futexes of their own.

use crate::support::*;
use crossbeam_channel::{after, bounded, select, unbounded};
use parking_lot::{Condvar, Mutex, ReentrantMutex, RwLock};
use setpark::thread;
use std::{cell::Cell, time::Duration};

#[test]
fn parking_lot_locks_exclude_across_yields() {
    everywhere(|_| {
        let (count, pair, nested) = (Mutex::new(0), RwLock::new((0, 0)), ReentrantMutex::new(Cell::new(0)));
        in_threads(40, |_| {
            for _ in 0..20 {
                let mut count = count.lock();
                *count = (*count, thread::yield_now()).0 + 1;
                drop(count);

                let mut halves = pair.write();
                halves.0 += 1;
                thread::yield_now();
                halves.1 += 1;
                drop(halves);
                let (first, second) = *pair.read();
                assert_eq!(first, second);

                // This one knows its owner by the address of a thread-local.
                let outer = nested.lock();
                let seen = outer.get();
                thread::yield_now();
                nested.lock().set(seen + 1);
            }
        });
        assert_eq!((count.into_inner(), pair.into_inner(), nested.into_inner().get()), (800, (800, 800), 800));
    });
}

#[test]
fn parking_lot_condvars_wake_and_time_out() {
    everywhere(|_| {
        let (turn, changed) = (Mutex::new(0), Condvar::new());
        assert!(changed.wait_for(&mut turn.lock(), MS).timed_out());
        in_threads(20, |me| {
            for _ in 0..5 {
                let mut turn = turn.lock();
                changed.wait_while(&mut turn, |turn| *turn % 20 != me);
                *turn += 1;
                changed.notify_all();
            }
        });
        assert_eq!(turn.into_inner(), 100);
    });
}

#[test]
fn crossbeam_select_receives_every_message_once() {
    const EACH: usize = 100;
    everywhere(|_| {
        let channels = [bounded(0), bounded(4), unbounded()];
        let [(_, first), (_, second), (_, third)] = &channels;
        let send = |index: usize| (0..EACH).for_each(|n| channels[index % 3].0.send(index * EACH + n).unwrap());
        let receive = |_| {
            select! {
                recv(first) -> message => message.unwrap(),
                recv(second) -> message => message.unwrap(),
                recv(third) -> message => message.unwrap(),
                recv(after(Duration::from_secs(3600))) -> _ => panic!("woken an hour early"),
            }
        };
        let mut received = std::thread::scope(|scope| {
            // One sender is an OS thread.
            scope.spawn(|| send(0));
            let role = |index| if index < 11 { (send(index + 1), vec![]).1 } else { (0..EACH).map(receive).collect() };
            in_threads(23, role).concat()
        });
        received.sort_unstable();
        assert!(received.into_iter().eq(0..12 * EACH));
        assert!(first.recv_timeout(MS).is_err_and(|error| error.is_timeout()));
    });
}

#[cfg(feature = "routing")]
#[test]
fn with_routing_thousands_wait_in_them_on_one_kernel_thread() {
    for builder in both_ticks(1) {
        let ((sender, receiver), arrived, all_here) = (bounded(0), Mutex::new(0), Condvar::new());
        let role = |index| {
            let mut arrived = arrived.lock();
            *arrived += 1;
            if *arrived == 2000 {
                all_here.notify_all();
            }
            all_here.wait_while(&mut arrived, |arrived| *arrived < 2000);
            drop(arrived);
            if index < 1000 { receiver.recv().unwrap() } else { (sender.send(1).unwrap(), 0).1 }
        };
        let received = with_runtime(builder.max_spares(0), |runtime| runtime.run(|| in_threads(2000, role)));
        assert_eq!(received.iter().sum::<i32>(), 1000);
    }
}
