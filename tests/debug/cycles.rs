//! The panic of a thread whose wait would close a cycle.

use crate::support::{everywhere, panic_of};
use crate::{AWKWARD, assert_has, at, await_state, line_of, named, number};
use setpark::debug::State;
use setpark::sync::{Mutex, TryLockError};
use setpark::thread;

#[test]
fn the_panic_names_every_thread_lock_and_place_and_the_others_go_on() {
    everywhere(|_| {
        let ([a, b, c], made) = ([(); 3].map(|()| Mutex::new(())), line!());
        let (pair, waits) = (|[x, y]: [&Mutex<()>; 2]| drop((x.lock(), y.lock())), line!());
        thread::scope(|scope| {
            let _held = a.lock();
            let first = named("first").spawn_scoped(scope, || pair([&b, &a])).unwrap().thread().id();
            await_state(first, State::Parked);
            let second = named(AWKWARD).spawn_scoped(scope, || pair([&c, &b])).unwrap().thread().id();
            await_state(second, State::Parked);
            let (message, closes) = (panic_of(|| c.lock()), line!());

            assert!(message.starts_with("deadlock:"), "{message}");
            let titles = [(thread::current().id(), "main"), (second, AWKWARD), (first, "first")]
                .map(|(id, name)| format!("thread {} {name:?}", number(id)));
            for (index, place) in [closes, waits, waits].into_iter().enumerate() {
                let line = line_of(&message, &titles[index]);
                assert_has(line, &format!("waits at {}", at!(place)));
                assert_has(line, "for the Mutex at 0x");
                assert_has(line, &format!("made at {}", at!(made)));
                assert!(line.ends_with(&format!("held by {}", titles[(index + 1) % 3])), "{message}");
            }
            assert_eq!(message.lines().count(), 5, "{message}");
        });
    });
}

#[test]
fn a_wait_with_a_deadline_closes_no_cycle() {
    everywhere(|_| {
        let (a, b) = (Mutex::new(()), Mutex::new(()));
        thread::scope(|scope| {
            let _held = a.lock();
            await_state(scope.spawn(|| drop((b.lock(), a.lock()))).thread().id(), State::Parked);
            assert!(matches!(b.lock_timeout(crate::support::MS), Err(TryLockError::WouldBlock)));
        });
    });
}
