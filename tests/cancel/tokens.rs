//! Tokens, their children and their callbacks.

use crate::support::{everywhere, message_of, quietly};
use crate::{on_any_thread, sleep_for_ever};
use setpark::cancel::{Cancelled, Token};
use setpark::sync::Semaphore;
use setpark::thread;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[test]
fn one_token_ends_the_waits_of_a_crowd() {
    everywhere(|_| {
        let (stop, started) = (Token::new(), Semaphore::new(0));
        let sleep_under = |token: &Token| token.run(|| (started.post(), sleep_for_ever()));
        thread::scope(|scope| {
            let crowd: Vec<_> = (0..500)
                .flat_map(|_| [scope.spawn(|| sleep_under(&stop)), scope.spawn(|| sleep_under(&stop.child()))])
                .collect();
            crowd.iter().for_each(|_| started.wait());
            stop.cancel();
            assert!(crowd.into_iter().all(|thread| thread.join().unwrap() == Err(Cancelled)));
        });
    });
}

#[test]
fn a_cancellation_goes_down_and_never_up() {
    let root = Token::new();
    let (child, grandchild) = (root.child(), root.child().child());
    child.clone().cancel();
    assert_eq!([&root, &child, &grandchild].map(Token::is_cancelled), [false, true, false]);
    root.cancel();
    assert!(root.is_cancelled() && grandchild.is_cancelled() && root.child().is_cancelled());
    assert_eq!(root.child().run(sleep_for_ever), Err(Cancelled));
}

#[test]
fn a_long_line_of_children_needs_no_stack() {
    on_any_thread(|| {
        let (root, told) = (Token::new(), Arc::new(Semaphore::new(0)));
        let (last, teller) = ((0..20_000).fold(root.clone(), |token, _| token.child()), told.clone());
        last.on_cancel(move || teller.post());
        root.cancel();
        assert!(told.try_wait());
    });
}

#[test]
fn each_callback_is_called_once_whenever_it_is_given() {
    let (token, calls) = (Token::new(), Arc::new(AtomicUsize::new(0)));
    let count = || {
        let (calls, token) = (calls.clone(), token.clone());
        // A callback may use the token that calls it.
        move || (token.cancel(), _ = calls.fetch_add(1, SeqCst)).1
    };
    let child = token.child();
    token.on_cancel(count());
    child.on_cancel(count());
    assert_eq!(calls.load(SeqCst), 0);
    (0..2).for_each(|_| token.cancel());
    assert_eq!(calls.load(SeqCst), 2);
    child.on_cancel(count());
    assert_eq!(calls.load(SeqCst), 3);
}

#[test]
fn a_dropped_child_lets_go_of_its_callbacks() {
    let (root, captured) = (Token::new(), Arc::new(()));
    let held = captured.clone();
    root.child().on_cancel(move || panic!("called with {held:?}"));
    assert_eq!(Arc::strong_count(&captured), 1);
    root.cancel();
}

#[test]
fn a_callback_that_panics_does_not_stop_the_others() {
    let (token, other) = (Token::new(), Token::new());
    let follower = other.clone();
    token.on_cancel(|| panic!("first"));
    token.on_cancel(move || follower.cancel());
    assert_eq!(message_of(&*quietly(|| token.cancel()).unwrap_err()), "first");
    assert!(other.is_cancelled());
}
