//! Channels: each message that was sent arrives once, and in its sender's order.

use crate::actor::{Actor, steps};
use setpark::sync::Mutex;
use setpark::sync::mpsc::{self, Receiver, RecvTimeoutError, TryRecvError, TrySendError};
use std::sync::Arc;

steps![unbounded, bounded, hang_up];

/// A sender, and how many it has sent before. The box is for ThreadSanitizer to watch.
type Message = Box<(usize, usize)>;

/// Receives in one of three ways. `None` once the senders have gone.
fn receive<T>(actor: &mut Actor, receiver: &Receiver<T>) -> Option<T> {
    match actor.dice.below(4) {
        0 => match receiver.try_recv() {
            Err(TryRecvError::Empty) => receiver.recv().ok(),
            result => result.ok(),
        },
        1 => match receiver.recv_timeout(actor.dice.moment()) {
            Err(RecvTimeoutError::Timeout) => receiver.recv().ok(),
            result => result.ok(),
        },
        _ => receiver.recv().ok(),
    }
}

/// Has some threads `send` through clones of `sender`, and one receive until they have all gone.
fn converge<S: Clone + Send>(
    actor: &mut Actor,
    (sender, receiver): (S, Receiver<Message>),
    send: impl Fn(&mut Actor, &S, Message) + Sync,
) {
    let (threads, messages) = (actor.dice.few(1..=5), actor.dice.few(0..=200));
    let (senders, receiver) = (Mutex::new(vec![sender; threads]), Mutex::new(receiver));
    actor.together(threads + 1, |index, actor| {
        if index < threads {
            let sender = senders.lock().unwrap().pop().unwrap();
            return (0..messages).for_each(|number| send(actor, &sender, Box::new((index, number))));
        }
        let (receiver, mut counts) = (receiver.lock().unwrap(), vec![0; threads]);
        while let Some(message) = receive(actor, &receiver) {
            assert_eq!(message.1, counts[message.0], "a message was lost, doubled or overtaken");
            counts[message.0] += 1;
            actor.dawdle();
        }
        assert_eq!(counts, vec![messages; threads]);
    });
}

fn unbounded(actor: &mut Actor) {
    converge(actor, mpsc::channel(), |actor, sender, message| {
        actor.dawdle();
        sender.send(message).unwrap();
    });
}

fn bounded(actor: &mut Actor) {
    let channel = mpsc::sync_channel(actor.dice.few(0..=100));
    converge(actor, channel, |actor, sender, message| {
        actor.dawdle();
        match if actor.dice.one_in(4) { sender.try_send(message) } else { Err(TrySendError::Full(message)) } {
            Err(TrySendError::Full(message)) => sender.send(message).unwrap(),
            result => result.unwrap(),
        }
    });
}

/// The receiver goes while senders wait. They all hear of it, and no message is leaked or dropped twice.
fn hang_up(actor: &mut Actor) {
    let (threads, wanted, message) = (actor.dice.few(1..=5), actor.dice.few(0..=20), Arc::new(()));
    let (sender, receiver) = mpsc::sync_channel(actor.dice.few(0..=4));
    let receiver = Mutex::new(Some(receiver));
    actor.together(threads + 1, |index, actor| {
        if index == threads {
            let receiver = receiver.lock().unwrap().take().unwrap();
            (0..wanted).for_each(|_| drop(receive(actor, &receiver).unwrap()));
            return actor.dawdle();
        }
        while sender.send(message.clone()).is_ok() {
            actor.dawdle();
        }
    });
    drop(sender);
    assert_eq!(Arc::strong_count(&message), 1);
}
