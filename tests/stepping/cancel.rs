//! A cancellation against a wake, a timeout and a close.

use crate::support::DEADLINE;
use crate::sweep::stepped;
use crate::tick::{race, started, tick_everywhere};
use setpark::cancel::{self, Cancelled, Token};
use setpark::sync::Semaphore;
use setpark::sync::mpsc::{self, RecvError};
use setpark::thread;
use std::time::Duration;

#[test]
fn a_cancellation_is_never_lost_on_a_thread_about_to_wait() {
    stepped(|| {
        tick_everywhere([true], || {
            let token = Token::new();
            // With a deadline, which takes the steps through the timers too.
            let sleep = || race(|| cancel::sleep(Duration::MAX), || token.cancel());
            token.run(|| cancel::timeout(DEADLINE, sleep)) == Err(Cancelled)
        });
    });
}

#[test]
fn a_message_that_meets_a_cancellation_is_received_or_left() {
    stepped(|| {
        tick_everywhere([Some(7)], || {
            let (token, (sender, receiver)) = (Token::new(), mpsc::sync_channel(1));
            thread::scope(|scope| {
                let waiter = started(scope, || (token.run(|| receiver.recv_cancellable()), { receiver }));
                race(|| sender.send(7).unwrap(), || (token.cancel(), thread::yield_now()));
                let (received, receiver) = waiter.join().unwrap();
                received.ok().map(|received| received.unwrap().unwrap()).xor(receiver.try_recv().ok())
            })
        });
    });
}

#[test]
fn a_close_that_meets_a_cancellation_ends_the_wait_once() {
    stepped(|| {
        tick_everywhere([true], || {
            let (token, (sender, receiver)) = (Token::new(), mpsc::channel::<()>());
            thread::scope(|scope| {
                let waiter = started(scope, || token.run(|| { receiver }.recv_cancellable().unwrap_or(Ok(()))));
                race(|| drop(sender), || (token.cancel(), thread::yield_now()));
                matches!(waiter.join().unwrap(), Ok(Err(RecvError)) | Err(Cancelled))
            })
        });
    });
}

#[test]
fn a_permit_that_meets_a_passed_deadline_is_taken_or_left() {
    stepped(|| {
        tick_everywhere([(true, false), (false, true)], || {
            let permits = Semaphore::new(0);
            let wait = || cancel::timeout(Duration::ZERO, || permits.wait_cancellable().is_ok());
            (race(wait, || permits.post()).0 == Ok(true), permits.try_wait())
        });
    });
}
