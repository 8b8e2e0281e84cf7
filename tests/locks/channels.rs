//! `mpsc` and `Barrier`.

use crate::support::*;
use setpark::sync::{Arc, Barrier, mpsc};
use setpark::thread;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

const SENDERS: usize = 5;
const EACH: usize = 2000;

/// One sender is an OS thread, and the receiver's timeouts race with the sends.
fn check_delivery(send: impl Fn((usize, Box<usize>)) + Clone + Send, receiver: mpsc::Receiver<(usize, Box<usize>)>) {
    let mut next = [0; SENDERS];
    std::thread::scope(|native| {
        thread::scope(|green| {
            for (me, send) in vec![send; SENDERS].into_iter().enumerate() {
                let work = move || (0..EACH).for_each(|n| send((me, Box::new(n))));
                if me == 0 { drop(native.spawn(work)) } else { drop(green.spawn(work)) }
            }
            loop {
                match receiver.recv_timeout(Duration::from_micros(2)) {
                    Ok((from, n)) => assert_eq!(std::mem::replace(&mut next[from], *n + 1), *n),
                    Err(mpsc::RecvTimeoutError::Timeout) => {}
                    Err(mpsc::RecvTimeoutError::Disconnected) => break,
                }
            }
        });
    });
    assert_eq!(next, [EACH; SENDERS]);
}

#[test]
fn each_message_arrives_once_and_in_its_senders_order() {
    everywhere(|_| {
        let (sender, receiver) = mpsc::channel();
        check_delivery(move |message| sender.send(message).unwrap(), receiver);
        for bound in [0, 1, 7] {
            let (sender, receiver) = mpsc::sync_channel(bound);
            check_delivery(move |message| sender.send(message).unwrap(), receiver);
        }
    });
}

#[test]
fn an_unbounded_channel_keeps_its_order_as_it_grows_and_shrinks() {
    let ((sender, receiver), (mut sent, mut received)) = (mpsc::channel(), (0u32, 0));
    for (sends, receives) in [(100_000, 30), (5, 99_000), (50_000, 50_975), (1, 1)] {
        (sent..sent + sends).for_each(|n| sender.send(n).unwrap());
        assert!(receiver.try_iter().take(receives as usize).eq(received..received + receives));
        (sent, received) = (sent + sends, received + receives);
    }
    assert_eq!(receiver.try_recv(), Err(mpsc::TryRecvError::Empty));
}

#[test]
fn waiting_senders_get_their_messages_back_and_unread_ones_are_dropped() {
    in_order(|| {
        let ((sender, receiver), token) = (mpsc::sync_channel(2), Arc::new(()));
        let send = |(sender, token): (mpsc::SyncSender<_>, _)| thread::spawn(move || sender.send(token).is_ok());
        let senders = [(); 5].map(|()| send((sender.clone(), Arc::clone(&token))));
        let_others_park();
        drop(receiver);
        assert_eq!(senders.map(|sender| sender.join().unwrap()), [true, true, false, false, false]);
        assert_eq!(Arc::strong_count(&token), 1);
    });
}

#[test]
fn a_message_may_hold_its_own_channels_sender() {
    struct Loop(#[expect(dead_code)] mpsc::Sender<Loop>, #[expect(dead_code)] Arc<()>);
    let ((sender, receiver), token) = (mpsc::channel(), Arc::new(()));
    assert!(sender.send(Loop(sender.clone(), token.clone())).is_ok());
    drop(receiver);
    assert!(sender.send(Loop(sender.clone(), token.clone())).is_err());
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn a_rendezvous_completes_only_with_a_partner() {
    in_order(|| {
        let (sender, receiver) = mpsc::sync_channel(0);
        assert_eq!(sender.try_send(1), Err(mpsc::TrySendError::Full(1)));
        assert_eq!(receiver.recv_timeout(MS), Err(mpsc::RecvTimeoutError::Timeout));
        let partner = thread::spawn(move || (receiver.recv_timeout(Duration::MAX), receiver));
        let_others_park();
        sender.try_send(2).unwrap();
        let (message, receiver) = partner.join().unwrap();
        assert_eq!(message, Ok(2));
        let partner = thread::spawn(move || sender.send(3));
        let_others_park();
        assert!(!partner.is_finished());
        assert_eq!(receiver.try_recv(), Ok(3));
    });
}

#[test]
fn an_absurd_bound_is_named() {
    assert!(panic_of(|| mpsc::sync_channel::<u64>(usize::MAX)).contains("give a smaller bound"));
}

#[test]
fn a_barrier_holds_each_round_and_picks_one_leader() {
    everywhere(|_| {
        let (barrier, arrived, leaders) = (Barrier::new(8), AtomicUsize::new(0), AtomicUsize::new(0));
        let work = || {
            for round in 1..=100 {
                arrived.fetch_add(1, SeqCst);
                leaders.fetch_add(barrier.wait().is_leader().into(), SeqCst);
                assert!((8 * round..8 * (round + 1)).contains(&arrived.load(SeqCst)));
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(work);
            thread::scope(|scope| (0..7).for_each(|_| _ = scope.spawn(work)));
        });
        assert_eq!(leaders.into_inner(), 100);
    });
}
