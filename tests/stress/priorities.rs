//! Priorities that change under waiting threads, their inheritance, and the detection of deadlocks.

use crate::actor::{Actor, PRIORITIES, may_panic, steps};
use crate::locks::{Tally, read_or_write, visit};
use setpark::sync::{Barrier, Mutex, OnceLock, PoisonError, RwLock};
use setpark::thread::{self, Thread};

steps![reprioritise, deadlock];

/// Threads change each other's priorities while they hold and wait for chains of locks, and while they sleep.
fn reprioritise(actor: &mut Actor) {
    let threads = actor.dice.few(2..=8);
    let handles: Vec<OnceLock<Thread>> = (0..threads).map(|_| OnceLock::new()).collect();
    let (outer, inner) = (Mutex::new(Tally::default()), RwLock::new(Tally::default()));
    let meddle = |actor: &mut Actor| {
        if let Some(victim) = handles[actor.dice.below(threads)].get() {
            victim.set_priority(actor.dice.pick(&PRIORITIES));
        }
        actor.dawdle();
    };
    let counts = actor.together(threads, |index, actor| {
        handles[index].set(thread::current()).unwrap();
        let mut count = 0;
        actor.repeat(40, |actor| {
            let use_inner =
                |actor: &mut Actor| u64::from(read_or_write(actor, &inner, |tally, actor| tally.add(|| meddle(actor))));
            if actor.dice.one_in(3) {
                count += use_inner(actor);
            } else {
                visit(actor, &outer, |tally, actor| tally.add(|| count += 1 + use_inner(actor)));
            }
            meddle(actor);
        });
        count
    });
    assert_eq!(outer.try_lock().unwrap().read() + inner.try_write().unwrap().read(), counts.iter().sum());
}

/// Each thread of a ring holds one lock and wants the next. Exactly one is told, and then the others finish.
fn deadlock(actor: &mut Actor) {
    enum Fork {
        Mutex(Mutex<()>),
        RwLock(RwLock<()>),
    }
    impl Fork {
        fn hold(&self, f: impl FnOnce()) {
            match self {
                Self::Mutex(lock) => drop((lock.lock().unwrap_or_else(PoisonError::into_inner), f())),
                Self::RwLock(lock) => drop((lock.write().unwrap_or_else(PoisonError::into_inner), f())),
            }
        }
    }
    let threads = actor.dice.few(2..=6);
    let fork = |_| if actor.dice.one_in(3) { Fork::RwLock(RwLock::new(())) } else { Fork::Mutex(Mutex::new(())) };
    let (forks, all_hold_one) = ((0..threads).map(fork).collect::<Vec<_>>(), Barrier::new(threads));
    let outcomes = actor.together(threads, |index, actor| {
        may_panic(|| {
            forks[index].hold(|| {
                all_hold_one.wait();
                actor.dawdle();
                forks[(index + 1) % threads].hold(|| ());
            })
        })
    });
    let reports: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    assert!(matches!(&reports[..], [report] if report.matches("waits at").count() == threads), "{reports:#?}");
}
