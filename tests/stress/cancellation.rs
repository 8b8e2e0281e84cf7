//! Waits that are cancelled at random and tried again. Every message, permit and notification is still accounted for.

use crate::actor::{Actor, steps};
use setpark::cancel::{self, Token};
use setpark::sync::mpsc::{self, SendCancellableError};
use setpark::sync::{Condvar, Mutex, Semaphore};
use setpark::thread::{self, JoinCancelled};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

steps![
    cancelled_channel,
    cancelled_permits,
    cancelled_condvar,
    cancelled_joins,
    failing_group,
    cancelled_reads,
    cancelled_requests
];

/// Calls `wait`, which returns `None` if it was cancelled, under a short deadline, a token, or both.
///
/// The scope must report an error exactly when the wait did.
fn at_risk<T>(actor: &mut Actor, wait: impl FnOnce() -> Option<T>) -> Option<T> {
    let (kind, time, mut result) = (actor.dice.below(4), actor.dice.moment(), None);
    let run = || result = wait();
    let scope = if kind < 2 {
        cancel::timeout(time, run)
    } else {
        let (token, mut canceller) = (Token::new(), actor.fork());
        thread::scope(|scope| {
            scope.spawn(|| (canceller.dawdle(), token.cancel()));
            if kind == 2 { token.run(run) } else { token.child().run(|| cancel::timeout(time, run)).flatten() }
        })
    };
    assert_eq!(scope.is_ok(), result.is_some(), "the scope and its wait disagree");
    result
}

/// Calls `wait` at risk until it succeeds. Now and then it lets one wait run its course, so that a lost wake hangs.
fn persist<T>(actor: &mut Actor, mut wait: impl FnMut() -> Option<T>) -> T {
    loop {
        if let Some(result) = if actor.dice.one_in(8) { wait() } else { at_risk(actor, &mut wait) } {
            return result;
        }
    }
}

fn cancelled_channel(actor: &mut Actor) {
    let (threads, messages) = (actor.dice.few(1..=4), actor.dice.few(0..=40));
    let (sender, receiver) = mpsc::sync_channel(actor.dice.few(0..=3));
    let (senders, receiver) = (Mutex::new(vec![sender; threads]), Mutex::new(receiver));
    actor.together(threads + 1, |index, actor| {
        if index < threads {
            let sender = senders.lock().unwrap().pop().unwrap();
            for number in 0..messages {
                let mut unsent = Some(Box::new((index, number)));
                persist(actor, || {
                    unsent = sender.send_cancellable(unsent.take()?).err().map(SendCancellableError::into_inner);
                    unsent.is_none().then_some(())
                });
            }
            return;
        }
        let (receiver, mut counts) = (receiver.lock().unwrap(), vec![0; threads]);
        while let Ok(message) = persist(actor, || receiver.recv_cancellable().ok()) {
            assert_eq!(message.1, counts[message.0], "a message was lost, doubled or overtaken");
            counts[message.0] += 1;
            actor.dawdle();
        }
        assert_eq!(counts, vec![messages; threads]);
    });
}

fn cancelled_permits(actor: &mut Actor) {
    let (threads, count) = (actor.dice.few(2..=6), actor.dice.few(1..=3));
    let (permits, inside) = (Semaphore::new(count), AtomicUsize::new(0));
    actor.together(threads, |_, actor| {
        actor.repeat(20, |actor| {
            let _permit = persist(actor, || permits.acquire_cancellable().ok());
            assert!(inside.fetch_add(1, Relaxed) < count, "a permit was doubled");
            actor.dawdle();
            inside.fetch_sub(1, Relaxed);
        });
    });
    assert_eq!((0..).take_while(|_| permits.try_wait()).count(), count, "a permit was lost");
}

/// Each item gets one notification. A taker that is cancelled leaves for good, so it must not have used that up.
fn cancelled_condvar(actor: &mut Actor) {
    let (takers, items, added) = (actor.dice.few(1..=4), Mutex::new(0), Condvar::new());
    let take = || {
        let mut guard = items.lock().unwrap();
        while *guard == 0 {
            let (again, notified) = added.wait_cancellable(guard).unwrap();
            guard = notified.ok().map(|()| again)?;
        }
        *guard -= 1;
        Some(())
    };
    let add = || (*items.lock().unwrap() += 1, added.notify_one()).1;
    actor.together(2 * takers + 1, |index, actor| match index {
        0 => (0..takers).for_each(|_| (actor.dawdle(), add()).1),
        _ if index <= takers => take().unwrap(),
        _ => _ = at_risk(actor, take).map(|()| add()),
    });
    assert_eq!(items.into_inner().unwrap(), 0);
}

fn cancelled_joins(actor: &mut Actor) {
    let (time, number) = (actor.dice.moment(), actor.dice.word());
    let mut handle = Some(thread::spawn(move || (thread::sleep(time), Box::new(number)).1));
    let join = || handle.take()?.join_cancellable().map_err(|JoinCancelled(again)| handle = Some(again)).ok();
    assert_eq!(*persist(actor, join).unwrap(), number);
}

fn failing_group(actor: &mut Actor) {
    let threads = actor.dice.few(1..=8);
    let failing = actor.dice.below(threads);
    let result = cancel::group(|group| {
        for index in 0..threads {
            let mut actor = actor.fork();
            group.spawn(move || {
                actor.dawdle();
                if index == failing { Err(index) } else { cancel::sleep(Duration::MAX).map_err(|_| index) }
            });
        }
    });
    assert_eq!(result, Err(failing), "the first error was not the one reported");
}

/// One byte, or `None` if the read was cancelled.
fn read_byte(mut stream: impl Read) -> Option<u8> {
    let mut byte = [0];
    let result = stream.read_exact(&mut byte).inspect_err(|error| assert!(cancel::is_cancellation(error), "{error}"));
    result.ok().map(|()| byte[0])
}

/// setpark's own socket stays usable after a cancellation, and loses no byte.
fn cancelled_reads(actor: &mut Actor) {
    let ((near, far), bytes) = (setpark::net::UnixStream::pair().unwrap(), actor.dice.few(1..=40) as u8);
    actor.together(2, |side, actor| {
        for byte in 0..bytes {
            if side == 0 {
                actor.dawdle();
                (&near).write_all(&[byte]).unwrap();
            } else {
                assert_eq!(persist(actor, || read_byte(&far)), byte, "a byte was lost or doubled");
            }
        }
    });
}

/// A request on std's socket gets its own reply, or else it is cancelled and no later request can use the connection.
fn cancelled_requests(actor: &mut Actor) {
    let ((client, server), requests) = (std::os::unix::net::UnixStream::pair().unwrap(), actor.dice.few(1..=40) as u8);
    actor.together(2, |side, actor| {
        if side == 0 {
            let mut request = [0];
            while (&server).read_exact(&mut request).is_ok() {
                actor.dawdle();
                // The client may have given up.
                let _ = (&server).write_all(&request);
            }
            return;
        }
        for request in 0..requests {
            (&client).write_all(&[request]).unwrap();
            let Some(reply) = at_risk(actor, || read_byte(&client)) else {
                return assert_eq!((&client).write(&[0]).map_err(|error| error.kind()), Err(io::ErrorKind::BrokenPipe));
            };
            assert_eq!(reply, request, "a request got another's reply");
        }
        client.shutdown(Shutdown::Both).unwrap();
    });
}
