//! Exclusion: steps on locks that all of a program's actors share.

use crate::actor::{Actor, may_panic, steps};
use setpark::sync::classic::{self, Lock};
use setpark::sync::{Counter, Mutex, RwLock, RwLockWriteGuard, Semaphore, SpinLock, TryLockError};
use setpark::{interrupt, thread};
use std::cell::UnsafeCell;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

steps![
    mutex,
    nested_mutexes,
    private_mutex,
    poison,
    rw_lock,
    private_rw_lock,
    counter,
    classic_locks,
    spin_lock,
    mask,
    permits,
    binary_semaphore,
    std_locks,
    parking_lot
];

const PERMITS: usize = 3;

/// Two counts that differ only while a writer is inside. They are plain data, so ThreadSanitizer checks their lock.
#[derive(Default)]
pub struct Tally {
    entered: u64,
    left: u64,
}

impl Tally {
    pub fn read(&self) -> u64 {
        let this = black_box(self);
        assert_eq!(this.entered, this.left, "another thread is inside the lock");
        this.left
    }

    /// Adds one, with `pause` in the middle.
    pub fn add(&mut self, pause: impl FnOnce()) {
        let before = self.read();
        black_box(&mut *self).entered += 1;
        pause();
        black_box(&mut *self).left += 1;
        assert_eq!(self.read(), before + 1, "another thread has been inside the lock");
    }
}

/// A tally under a lock that lends no data of its own.
#[derive(Default)]
pub struct Unguarded(pub UnsafeCell<Tally>);

// SAFETY: each use says which lock it holds.
unsafe impl Sync for Unguarded {}

pub struct Shared {
    mutexes: [Mutex<Tally>; 3],
    rw_lock: RwLock<Tally>,
    spin_lock: SpinLock<Tally>,
    permits: Semaphore,
    holders: AtomicUsize,
    binary: (Semaphore, Unguarded),
    std_mutex: std::sync::Mutex<Tally>,
    std_rwlock: std::sync::RwLock<Tally>,
    parking_lot: parking_lot::Mutex<Tally>,
    /// What all the tallies should come to.
    added: AtomicU64,
}

impl Shared {
    pub fn new() -> Self {
        Self {
            mutexes: Default::default(),
            rw_lock: RwLock::default(),
            spin_lock: SpinLock::default(),
            permits: Semaphore::new(PERMITS),
            holders: AtomicUsize::new(0),
            binary: (Semaphore::new(1), Unguarded::default()),
            std_mutex: Default::default(),
            std_rwlock: Default::default(),
            parking_lot: Default::default(),
            added: AtomicU64::new(0),
        }
    }

    fn add(&self, tally: &mut Tally, pause: impl FnOnce()) {
        tally.add(pause);
        self.added.fetch_add(1, Relaxed);
    }

    /// Checks, once the actors have ended, that every lock is free and that no update or permit has gone astray.
    pub fn audit(&self) {
        assert!(self.binary.0.try_wait() && !self.binary.0.try_wait());
        let tallies = [
            self.mutexes.iter().map(|mutex| mutex.try_lock().unwrap().read()).sum(),
            self.rw_lock.try_write().unwrap().read(),
            self.spin_lock.try_lock().unwrap().read(),
            // SAFETY: we took the semaphore's one permit above.
            unsafe { &*self.binary.1.0.get() }.read(),
            self.std_mutex.try_lock().unwrap().read(),
            self.std_rwlock.try_write().unwrap().read(),
            self.parking_lot.try_lock().unwrap().read(),
        ];
        assert_eq!(tallies.iter().sum::<u64>(), self.added.load(Relaxed));
        assert_eq!((0..=PERMITS).filter(|_| self.permits.try_wait()).count(), PERMITS);
    }
}

/// Tries for `mutex` in one of three ways, and adds one with `add` if it gets it.
pub fn visit(actor: &mut Actor, mutex: &Mutex<Tally>, add: impl FnOnce(&mut Tally, &mut Actor)) -> bool {
    let attempt = match actor.dice.below(4) {
        0 => mutex.try_lock(),
        1 => mutex.lock_timeout(actor.dice.moment()),
        _ => Ok(mutex.lock().unwrap()),
    };
    assert!(!matches!(attempt, Err(TryLockError::Poisoned(_))));
    attempt.map(|mut tally| add(&mut tally, actor)).is_ok()
}

fn mutex(actor: &mut Actor) {
    let shared = &actor.world.locks;
    actor.repeat(200, |actor| {
        let mutex = &shared.mutexes[actor.dice.few(0..=2)];
        visit(actor, mutex, |tally, actor| shared.add(tally, || actor.dawdle()));
    });
}

fn nested_mutexes(actor: &mut Actor) {
    let shared = &actor.world.locks;
    actor.repeat(50, |actor| {
        let chosen = shared.mutexes.iter().filter(|_| !actor.dice.one_in(3));
        let mut guards: Vec<_> = chosen.map(|mutex| mutex.lock().unwrap()).collect();
        while !guards.is_empty() {
            let mut tally = guards.swap_remove(actor.dice.below(guards.len()));
            shared.add(&mut tally, || actor.dawdle());
        }
    });
}

/// A short-lived lock, where no later visitor comes to wake a forgotten waiter.
fn private_mutex(actor: &mut Actor) {
    let (mutex, threads) = (Mutex::new(Tally::default()), actor.dice.few(2..=6));
    let visits = actor.together(threads, |_, actor| {
        let mut visits = 0;
        actor
            .repeat(20, |actor| visits += u64::from(visit(actor, &mutex, |tally, actor| tally.add(|| actor.dawdle()))));
        visits
    });
    assert_eq!(mutex.try_lock().unwrap().read(), visits.iter().sum());
}

/// A holder panics: those who come later, and only those, are told.
fn poison(actor: &mut Actor) {
    let (mutex, threads) = (Mutex::new(false), actor.dice.few(2..=5));
    actor.together(threads, |index, actor| {
        actor.dawdle();
        let result = mutex.lock();
        let poisoned = result.is_err();
        let mut has_panicked = result.unwrap_or_else(|poison| poison.into_inner());
        assert_eq!(poisoned, *has_panicked);
        actor.dawdle();
        if index == 0 {
            let holder = move || {
                *has_panicked = true;
                panic!("planned")
            };
            assert_eq!(may_panic::<()>(holder), Err("planned".into()));
        }
    });
    assert!(mutex.is_poisoned());
}

/// Tries to read or to write, and adds one with `add` if it gets to write.
pub fn read_or_write(actor: &mut Actor, lock: &RwLock<Tally>, add: impl FnOnce(&mut Tally, &mut Actor)) -> bool {
    let (writes, manner, timeout) = (actor.dice.one_in(3), actor.dice.below(4), actor.dice.moment());
    let mut reader = None;
    if writes {
        let attempt = match manner {
            0 => lock.try_write(),
            1 => lock.write_timeout(timeout),
            _ => Ok(lock.write().unwrap()),
        };
        let Ok(mut tally) = attempt else { return false };
        add(&mut tally, actor);
        if actor.dice.one_in(3) {
            reader = Some((tally.read(), RwLockWriteGuard::downgrade(tally)));
        }
    } else {
        let attempt = match manner {
            0 => lock.try_read(),
            1 => lock.read_timeout(timeout),
            _ => Ok(lock.read().unwrap()),
        };
        reader = attempt.ok().map(|tally| (tally.read(), tally));
    }
    if let Some((before, tally)) = reader {
        actor.dawdle();
        assert_eq!(tally.read(), before, "a writer has been in beside a reader");
    }
    writes
}

fn rw_lock(actor: &mut Actor) {
    let shared = &actor.world.locks;
    actor.repeat(200, |actor| {
        read_or_write(actor, &shared.rw_lock, |tally, actor| shared.add(tally, || actor.dawdle()));
    });
}

fn private_rw_lock(actor: &mut Actor) {
    let (lock, threads) = (RwLock::new(Tally::default()), actor.dice.few(2..=8));
    let writes = actor.together(threads, |_, actor| {
        let mut writes = 0;
        actor.repeat(20, |actor| {
            writes += u64::from(read_or_write(actor, &lock, |tally, actor| tally.add(|| actor.dawdle())));
        });
        writes
    });
    assert_eq!(lock.try_write().unwrap().read(), writes.iter().sum());
}

fn counter(actor: &mut Actor) {
    let (counter, threads) = (Counter::new(actor.dice.few(0..=64) as u64), actor.dice.few(1..=6));
    let sums = actor.together(threads, |_, actor| {
        let (mut sum, mut seen) = (0, 0);
        actor.repeat(300, |actor| {
            let amount = actor.dice.few(0..=9) as i64;
            counter.add(amount);
            (sum, seen) = (sum + amount, seen + amount);
            if actor.dice.one_in(16) {
                let exact = counter.exact();
                assert!(exact >= std::mem::replace(&mut seen, exact), "the count went back");
            }
        });
        sum
    });
    assert_eq!(counter.exact(), sums.iter().sum());
    assert!(counter.approximate().abs_diff(counter.exact()) <= counter.max_error());
}

fn classic_locks(actor: &mut Actor) {
    macro_rules! contend_for {
        ($kind:ty) => {{
            let lock = Lock::<$kind, Tally>::default();
            let (threads, visits) = (actor.dice.few(2..=4), actor.dice.few(1..=20));
            actor.together(threads, |_, actor| (0..visits).for_each(|_| lock.lock().add(|| actor.dawdle())));
            assert_eq!(lock.into_inner().read(), (threads * visits) as u64);
        }};
    }
    // Those that wait through the runtime. The others only spin, as `spin_wait` does.
    match actor.dice.below(3) {
        0 => contend_for!(classic::Queue),
        1 => contend_for!(classic::Futex),
        _ => contend_for!(classic::SpinThenYield),
    }
}

fn spin_lock(actor: &mut Actor) {
    let shared = &actor.world.locks;
    actor.repeat(200, |actor| shared.add(&mut shared.spin_lock.lock(), || actor.compute()));
}

fn mask(actor: &mut Actor) {
    actor.repeat(200, |actor| {
        let masks: Vec<_> = (0..actor.dice.few(1..=3)).map(|_| interrupt::disable()).collect();
        actor.compute();
        if actor.dice.one_in(8) {
            thread::yield_now();
        }
        assert!(interrupt::is_disabled());
        drop(masks);
        assert!(!interrupt::is_disabled());
    });
}

fn permits(actor: &mut Actor) {
    let Shared { permits, holders, .. } = &actor.world.locks;
    actor.repeat(100, |actor| {
        match actor.dice.below(4) {
            0 if !permits.try_wait() => return,
            1 if !permits.wait_timeout(actor.dice.moment()) => return,
            0 | 1 => {}
            _ => permits.wait(),
        }
        assert!(holders.fetch_add(1, Relaxed) < PERMITS, "more holders than permits");
        actor.dawdle();
        holders.fetch_sub(1, Relaxed);
        permits.post();
    });
}

fn binary_semaphore(actor: &mut Actor) {
    let shared = &actor.world.locks;
    actor.repeat(100, |actor| {
        let _permit = shared.binary.0.acquire();
        // SAFETY: we hold the semaphore's one permit.
        shared.add(unsafe { &mut *shared.binary.1.0.get() }, || actor.dawdle());
    });
}

fn std_locks(actor: &mut Actor) {
    let shared = &actor.world.locks;
    actor.repeat(100, |actor| match actor.dice.below(3) {
        0 => shared.add(&mut shared.std_mutex.lock().unwrap(), || actor.dawdle()),
        1 => shared.add(&mut shared.std_rwlock.write().unwrap(), || actor.dawdle()),
        _ => {
            let tally = shared.std_rwlock.read().unwrap();
            let before = tally.read();
            actor.dawdle();
            assert_eq!(tally.read(), before);
        }
    });
}

fn parking_lot(actor: &mut Actor) {
    let shared = &actor.world.locks;
    actor.repeat(100, |actor| {
        let lock = &shared.parking_lot;
        let attempt = if actor.dice.one_in(3) { lock.try_lock_for(actor.dice.moment()) } else { Some(lock.lock()) };
        if let Some(mut tally) = attempt {
            shared.add(&mut tally, || actor.dawdle());
        }
    });
}
