//! Channels: unbounded, bounded and rendezvous.

use crate::{A_WHILE, join_all};
use loom::cell::Cell;
use setpark_runtime::internal::model::{check, check_timed, spawn_green};
use setpark_sync::mpsc::{Receiver, RecvTimeoutError, SendError, TrySendError, channel, sync_channel};
use std::rc::Rc;

/// loom checks that the receiver's read comes after the sender's write.
type Message = Cell<u32>;
type Sender = Rc<dyn Fn(u32) -> Result<(), u32>>;

const FLAVOURS: [Option<usize>; 3] = [None, Some(1), Some(0)];

/// `N` senders of their own, and the receiver.
fn ends<const N: usize>(bound: Option<usize>) -> ([Sender; N], Receiver<Message>) {
    fn wrap(send: impl Fn(Message) -> Result<(), SendError<Message>> + 'static) -> Sender {
        Rc::new(move |number| send(Cell::new(number)).map_err(|unsent| unsent.0.get()))
    }
    match bound {
        None => {
            let (sender, receiver) = channel();
            ([(); N].map(|()| sender.clone()).map(|sender| wrap(move |message| sender.send(message))), receiver)
        }
        Some(bound) => {
            let (sender, receiver) = sync_channel(bound);
            ([(); N].map(|()| sender.clone()).map(|sender| wrap(move |message| sender.send(message))), receiver)
        }
    }
}

fn all_from(receiver: &Receiver<Message>) -> Vec<u32> {
    receiver.iter().map(|message| message.get()).collect()
}

#[test]
fn messages_come_in_order_and_then_the_disconnection() {
    for bound in FLAVOURS {
        check(3, move || {
            let ([send], receiver) = ends(bound);
            let sender = spawn_green(move || (1..=3).try_for_each(&*send));
            assert_eq!(all_from(&receiver), [1, 2, 3]);
            assert_eq!(sender.join().unwrap(), Ok(()));
        });
    }
}

#[test]
fn two_senders_lose_nothing() {
    for bound in FLAVOURS {
        check(2, move || {
            let ([first, second], receiver) = ends(bound);
            let senders = [spawn_green(move || first(1)), loom::thread::spawn(move || second(2))];
            assert!(matches!(all_from(&receiver)[..], [1, 2] | [2, 1]));
            assert_eq!(join_all(senders), [Ok(()); 2]);
        });
    }
}

#[test]
fn a_receiver_that_leaves_gives_each_waiting_sender_its_message_back() {
    check(2, || {
        let ([first, second], receiver) = ends(Some(0));
        let senders = [spawn_green(move || first(1)), spawn_green(move || second(2))];
        let received = receiver.try_recv().ok().map(|message| message.get());
        drop(receiver);
        let expected = [1, 2].map(|number| if received == Some(number) { Ok(()) } else { Err(number) });
        assert_eq!(join_all(senders), expected);
    });
}

#[test]
fn a_message_is_dropped_once_whenever_the_receiver_leaves() {
    check(4, || {
        let ((sender, receiver), token) = (sync_channel(1), Rc::new(()));
        let sent = token.clone();
        let sender = spawn_green(move || (0..2).filter(|_| sender.send(sent.clone()).is_ok()).count());
        drop(receiver);
        assert!(sender.join().unwrap() <= 1);
        assert_eq!(Rc::strong_count(&token), 1);
    });
}

#[test]
fn a_receiver_that_times_out_leaves_the_message_for_its_next_call() {
    for bound in FLAVOURS {
        check_timed(3, move || {
            let ([send], receiver) = ends(bound);
            let sender = spawn_green(move || send(7));
            match receiver.recv_timeout(A_WHILE) {
                Ok(message) => assert_eq!((message.get(), all_from(&receiver)), (7, vec![])),
                Err(error) => assert_eq!((error, all_from(&receiver)), (RecvTimeoutError::Timeout, vec![7])),
            }
            assert_eq!(sender.join().unwrap(), Ok(()));
        });
    }
}

#[test]
fn a_rendezvous_try_send_succeeds_exactly_when_the_timed_receiver_gets_it() {
    check_timed(4, || {
        let (sender, receiver) = sync_channel(0);
        let receiver = spawn_green(move || (receiver.recv_timeout(A_WHILE).ok(), receiver));
        let sent = sender.try_send(7);
        let (received, _still_there) = receiver.join().unwrap();
        assert_eq!(sent, received.map(drop).ok_or(TrySendError::Full(7)));
    });
}
