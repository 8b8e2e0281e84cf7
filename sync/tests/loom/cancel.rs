//! A cancellation against a wake, a timeout and a close. Nothing is lost, and a scope fails only if its wait did.

use crate::semaphore::{contested, permits_left};
use crate::{A_WHILE, green, join_all};
use loom::{cell::Cell, thread};
use setpark_runtime::internal::cancel::{self, Cancelled, Token};
use setpark_runtime::internal::model::{check, check_timed, spawn_green, turn_green};
use setpark_sync::mpsc::{self, RecvError, SendCancellableError};
use setpark_sync::{Condvar, Mutex, Semaphore};
use std::{rc::Rc, time::Duration};

/// Calls `wait` under a token that another thread cancels, and returns its result.
fn against_a_cancellation<T, E>(wait: impl FnOnce() -> Result<T, E>, was_cancelled: fn(&E) -> bool) -> Result<T, E> {
    let (token, mut result) = (Token::new(), None);
    let canceller = thread::spawn({
        let token = token.clone();
        move || token.cancel()
    });
    let scope = token.run(|| result = Some(wait()));
    canceller.join().unwrap();
    let result = result.unwrap();
    assert_eq!(scope.is_err(), result.as_ref().is_err_and(was_cancelled));
    result
}

fn cancellable<T>(wait: impl FnOnce() -> Result<T, Cancelled>) -> Result<T, Cancelled> {
    against_a_cancellation(wait, |_| true)
}

#[test]
fn a_cancellation_is_never_lost_and_carries_the_cancellers_writes() {
    for is_green in [false, true] {
        check(3, move || {
            is_green.then(turn_green);
            let shared = Rc::new((Token::new(), Cell::new(0)));
            let canceller = green(&shared, |(root, reason)| (reason.set(7), root.cancel()));
            assert_eq!(shared.0.child().run(|| cancel::sleep(Duration::MAX)), Err(Cancelled));
            assert_eq!(shared.1.get(), 7);
            canceller.join().unwrap();
        });
    }
}

#[test]
fn a_callback_that_races_with_the_cancellation_is_called_once() {
    check(3, || {
        let (token, calls) = (Rc::new(Token::new()), std::sync::Arc::new(Semaphore::new(0)));
        let (canceller, counter) = (green(&token, Token::cancel), calls.clone());
        token.on_cancel(move || counter.post());
        canceller.join().unwrap();
        assert_eq!(permits_left(&calls), 1);
    });
}

#[test]
fn a_message_is_received_or_left_in_the_channel() {
    check(2, || {
        turn_green();
        let (sender, receiver) = mpsc::channel();
        let sender = spawn_green(move || sender.send(7).unwrap());
        let received = cancellable(|| receiver.recv_cancellable());
        sender.join().unwrap();
        assert_eq!(received.into_iter().flatten().chain(receiver.try_iter()).collect::<Vec<_>>(), [7]);
    });
}

#[test]
fn a_message_is_sent_or_given_back() {
    check(2, || {
        let (sender, receiver) = mpsc::sync_channel(0);
        let receiver = spawn_green(move || receiver.recv().ok());
        let sent = against_a_cancellation(|| sender.send_cancellable(7), |_| true);
        drop(sender);
        assert_eq!(sent.err().map(SendCancellableError::into_inner).xor(receiver.join().unwrap()), Some(7));
    });
}

#[test]
fn a_close_and_a_cancellation_end_a_wait_once() {
    check(2, || {
        turn_green();
        let (sender, receiver) = mpsc::channel::<()>();
        let closer = spawn_green(move || drop(sender));
        assert!(matches!(cancellable(|| receiver.recv_cancellable()), Err(Cancelled) | Ok(Err(RecvError))));
        closer.join().unwrap();
    });
    check(2, || {
        let (sender, receiver) = mpsc::sync_channel(0);
        let closer = spawn_green(move || drop(receiver));
        let was_cancelled = |error: &_| matches!(error, SendCancellableError::Cancelled(_));
        assert_eq!(against_a_cancellation(|| sender.send_cancellable(7), was_cancelled).unwrap_err().into_inner(), 7);
        closer.join().unwrap();
    });
}

#[test]
fn a_token_and_a_deadline_end_a_wait_once_and_leave_the_next_alone() {
    for is_green in [false, true] {
        check_timed(3, move || {
            is_green.then(turn_green);
            let (semaphore, token) = (Semaphore::new(0), Rc::new(Token::new()));
            let canceller = green(&token, Token::cancel);
            let inner = || assert_eq!(cancel::timeout(A_WHILE, || semaphore.wait_cancellable()), Err(Cancelled));
            let _ = token.run(inner);
            assert_eq!(cancel::sleep(A_WHILE), Ok(()));
            assert!(!semaphore.wait_timeout(A_WHILE));
            canceller.join().unwrap();
        });
    }
}

#[test]
fn a_waiter_that_is_cancelled_passes_its_permit_on() {
    for starving in [false, true] {
        check(2, move || {
            let shared = Rc::new((Semaphore::new(0), Token::new()));
            let waiters = contested(&shared.0, starving, || {
                let borrow =
                    |(permits, token): &(Semaphore, Token)| _ = token.run(|| drop(permits.acquire_cancellable()));
                [green(&shared, borrow), green(&shared, |(permits, _)| drop(permits.acquire()))]
            });
            shared.1.cancel();
            shared.0.post();
            join_all(waiters);
            assert_eq!(permits_left(&shared.0), 1);
        });
    }
}

#[test]
fn a_permit_that_comes_at_the_deadline_is_taken_or_left() {
    check_timed(3, || {
        let semaphore = Rc::new(Semaphore::new(0));
        let waiter = green(&semaphore, |semaphore| cancel::timeout(A_WHILE, || semaphore.wait_cancellable().is_ok()));
        semaphore.post();
        let outcome = (waiter.join().unwrap(), permits_left(&semaphore));
        assert!(matches!(outcome, (Ok(true), 0) | (Err(Cancelled), 1)), "{outcome:?}");
    });
}

#[test]
fn a_notification_is_not_spent_on_a_waiter_that_reports_a_cancellation() {
    check(2, || {
        let shared = Rc::new((Mutex::new(()), Condvar::new(), Token::new()));
        let waiters = setpark_runtime::internal::model::staged(|| {
            let first = green(&shared, |(mutex, condvar, token)| {
                if token.run(|| condvar.wait_cancellable(mutex.lock().unwrap()).unwrap().1).is_ok() {
                    condvar.notify_one();
                }
            });
            let second = green(&shared, |(mutex, condvar, _)| drop(condvar.wait(mutex.lock().unwrap())));
            thread::yield_now();
            [first, second]
        });
        shared.2.cancel();
        shared.1.notify_one();
        join_all(waiters);
    });
}
