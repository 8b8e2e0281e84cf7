//! The lock-order checker.

use crate::support::{MS, panic_of};
use crate::{AWKWARD, assert_has, at, isolated, line_of, named, number};
use setpark::debug::{self, lock_order_reports};
use setpark::sync::{Condvar, Mutex, RwLock};

fn checked(body: impl FnOnce() + Send) {
    isolated(|| {
        debug::check_lock_order(true);
        setpark::run(body);
    });
}

fn nest(outer: &Mutex<()>, inner: &Mutex<()>) {
    let _outer = outer.lock();
    let _inner = inner.lock();
}

#[test]
fn an_inversion_is_reported_once_with_both_places() {
    static A: (Mutex<()>, u32) = (Mutex::new(()), line!());
    static B: (Mutex<()>, u32) = (Mutex::new(()), line!());
    checked(|| {
        let (forward, forward_line) = (|| drop((A.0.lock(), B.0.lock())), line!());
        let (backward, backward_line) = (|| drop((B.0.lock(), A.0.lock())), line!());
        let run = |name, f: fn()| {
            let handle = named(name).spawn(f).unwrap();
            (handle.thread().id(), handle.join().unwrap()).0
        };
        let first = run("first", forward);
        assert_eq!(lock_order_reports(), []);
        let second = run(AWKWARD, backward);
        run("again", backward);
        run("again", forward);

        let [report] = &lock_order_reports()[..] else { panic!("{:?}", lock_order_reports()) };
        let steps = report.nestings().iter().map(|step| {
            (step.thread, step.outer.made_at.line(), step.inner.made_at.line(), step.inner.taken_at.line())
        });
        assert_eq!(Vec::from_iter(steps), [(first, A.1, B.1, forward_line), (second, B.1, A.1, backward_line)]);
        let text = report.to_string();
        let line = line_of(&text, &format!("thread {} \"first\" took A at {}", number(first), at!(forward_line)));
        assert_has(line, &format!("then B at {}", at!(forward_line)));
        let line = line_of(&text, &format!("thread {} {AWKWARD:?} took B at {}", number(second), at!(backward_line)));
        assert_has(line, &format!("then A at {}", at!(backward_line)));
        line_of(&text, &format!("A was made at {}", at!(A.1)));
        line_of(&text, &format!("B was made at {}", at!(B.1)));
    });
}

#[test]
fn locks_from_one_place_share_their_order_against_other_places() {
    checked(|| {
        let account = || Mutex::new(());
        let ledger = || Mutex::default();
        nest(&account(), &ledger());
        nest(&ledger(), &account());
        assert_eq!(lock_order_reports().len(), 1);
    });
}

#[test]
fn unranked_locks_from_one_place_are_reported_only_for_a_real_cycle() {
    checked(|| {
        let new = || Mutex::new(());
        // The same two addresses, in both orders, but never the same two locks.
        for (outer, inner) in [(0, 1), (1, 0)] {
            let pair = [new(), new()];
            nest(&pair[outer], &pair[inner]);
        }
        let forks = [(); 5].map(|()| new());
        forks.windows(2).for_each(|pair| nest(&pair[0], &pair[1]));
        assert_eq!(lock_order_reports(), []);
        let moved = Box::new(forks);
        nest(&moved[4], &moved[0]);
        assert_eq!(lock_order_reports()[0].nestings().len(), 5);
        assert_has(&lock_order_reports()[0].to_string(), "took E at");
    });
}

#[test]
fn one_acquisition_against_the_ranks_is_reported() {
    checked(|| {
        let accounts: Vec<_> = (0..1000).map(|rank| Mutex::with_rank((), rank)).collect();
        drop(accounts.iter().map(|account| account.lock()).collect::<Vec<_>>());
        assert_eq!(lock_order_reports(), []);
        nest(&accounts[7], &accounts[3]);
        let [report] = &lock_order_reports()[..] else { panic!("{:?}", lock_order_reports()) };
        assert_eq!((report.nestings()[0].outer.rank, report.nestings()[0].inner.rank), (Some(7), Some(3)));
        assert!(line_of(&report.to_string(), "B was made").ends_with("with rank 3"));
        assert_has(&panic_of(|| Mutex::with_rank((), 1 << 31)), "rank is too large");
    });
}

#[test]
fn what_cannot_deadlock_is_not_reported() {
    checked(|| {
        let a = Mutex::new(());
        let b = Mutex::new(());
        nest(&a, &b);
        drop((b.lock(), a.try_lock()));
        drop((b.lock(), a.lock_timeout(MS)));
        drop(b.lock());
        drop(a.lock());
        // This release goes unseen.
        let held = b.lock();
        debug::check_lock_order(false);
        drop(held);
        nest(&b, &a);
        debug::check_lock_order(true);
        drop(a.lock());
        assert_eq!(lock_order_reports(), []);
        drop((b.try_lock(), a.lock()));
        assert_eq!(lock_order_reports().len(), 1);
    });
}

#[test]
fn a_condvar_takes_its_mutex_again_inside_the_other_locks() {
    checked(|| {
        let a = Mutex::new(());
        let b = Mutex::new(());
        let (outer, _inner) = (a.lock().unwrap(), b.lock());
        let (_outer, line) = (Condvar::new().wait_timeout(outer, MS), line!());
        assert_eq!(lock_order_reports()[0].nestings()[1].inner.taken_at.line(), line);
    });
}

/// A waiting writer keeps new readers out, so readers can deadlock too.
#[test]
fn readers_and_writers_are_checked_alike() {
    checked(|| {
        let a = RwLock::new(());
        let b = RwLock::with_rank((), 1);
        drop((a.write(), b.read()));
        drop((b.try_read(), a.try_write()));
        drop(b.write());
        drop(a.read());
        assert_eq!(lock_order_reports(), []);
        drop((b.read(), a.read()));
        assert_eq!(lock_order_reports()[0].nestings()[1].outer.rank, Some(1));
    });
}
