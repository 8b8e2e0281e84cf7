//! The cancellable waits: each fails when it must, succeeds when it need not wait, and loses nothing.

use crate::support::{MS, child_test, success_of};
use crate::{HOUR, cancelled_in_every_way, on_any_thread};
use setpark::cancel::{self, Cancelled, Token};
use setpark::sync::mpsc::{self, RecvError, SendCancellableError};
use setpark::sync::{Arc, Condvar, Mutex, Semaphore};
use setpark::thread::{self, JoinCancelled, Priority};
use std::{cell::Cell, time::Duration};

#[test]
fn a_cancelled_receive_leaves_the_channel_usable() {
    on_any_thread(|| {
        let (sender, receiver) = mpsc::channel();
        cancelled_in_every_way(|| assert_eq!(receiver.recv_cancellable(), Err(Cancelled)));
        sender.send(7).unwrap();
        drop(sender);
        let receive = || cancel::timeout(Duration::ZERO, || receiver.recv_cancellable());
        assert_eq!([receive(), receive()], [Ok(Ok(Ok(7))), Ok(Ok(Err(RecvError)))]);
    });
}

#[test]
fn a_cancelled_send_gives_its_message_back() {
    on_any_thread(|| {
        let (sender, receiver) = mpsc::sync_channel(1);
        assert_eq!(cancel::timeout(Duration::ZERO, || sender.send_cancellable(1)), Ok(Ok(())));
        cancelled_in_every_way(|| assert_eq!(sender.send_cancellable(2), Err(SendCancellableError::Cancelled(2))));
        assert_eq!(receiver.try_iter().collect::<Vec<_>>(), [1]);
        drop(receiver);
        assert_eq!(sender.send_cancellable(3), Err(SendCancellableError::Disconnected(3)));
    });
}

#[test]
fn a_cancelled_wait_takes_no_permit() {
    on_any_thread(|| {
        let permits = Semaphore::new(1);
        let only = cancel::timeout(Duration::ZERO, || permits.acquire_cancellable()).unwrap().unwrap();
        cancelled_in_every_way(|| assert_eq!(permits.wait_cancellable(), Err(Cancelled)));
        drop(only);
        assert!(permits.try_wait() && !permits.try_wait());
    });
}

#[test]
fn a_cancelled_condvar_wait_holds_the_mutex_again() {
    on_any_thread(|| {
        let (mutex, condvar) = (Mutex::new(()), Condvar::new());
        cancelled_in_every_way(|| {
            let (_guard, result) = condvar.wait_cancellable(mutex.lock().unwrap()).unwrap();
            assert!(result.is_err() && mutex.try_lock().is_err());
        });
        let guard = mutex.lock().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| (drop(mutex.lock()), condvar.notify_one()));
            assert_eq!(cancel::timeout(HOUR, || condvar.wait_cancellable(guard).unwrap().1), Ok(Ok(())));
        });
    });
}

fn a_cancelled_join_gives_its_handle_back() {
    let finish = Arc::new(Semaphore::new(0));
    let awaited = finish.clone();
    let handle = Cell::new(Some(thread::spawn(move || (awaited.wait(), thread::sleep(MS), 7).2)));
    cancelled_in_every_way(|| {
        let JoinCancelled(again) = handle.take().unwrap().join_cancellable().unwrap_err();
        handle.set(Some(again));
    });
    finish.post();
    assert_eq!(cancel::timeout(HOUR, || handle.take().unwrap().join_cancellable().unwrap().unwrap()), Ok(7));
}

#[test]
fn a_green_thread_can_be_joined_after_a_cancelled_join() {
    on_any_thread(a_cancelled_join_gives_its_handle_back);
}

#[test]
fn cancellation_works_where_every_thread_is_an_os_thread() {
    let mut command = child_test(|| {
        a_cancelled_join_gives_its_handle_back();
        cancelled_in_every_way(|| thread::scope(|scope| _ = scope.spawn(crate::sleep_for_ever)));
    });
    success_of(command.env("SETPARK_THREADS", "os"));
}

#[test]
fn a_change_of_priority_neither_ends_a_wait_nor_hides_its_cancellation() {
    on_any_thread(|| {
        let (permits, stop) = (Semaphore::new(0), Token::new());
        thread::scope(|scope| {
            let waiter = scope.spawn(|| stop.run(|| permits.wait_cancellable()));
            for priority in [Priority::High, Priority::Low, Priority::Normal] {
                thread::sleep(MS);
                waiter.thread().set_priority(priority);
            }
            assert!(!waiter.is_finished());
            stop.cancel();
            assert_eq!(waiter.join().unwrap(), Err(Cancelled));
        });
    });
}
