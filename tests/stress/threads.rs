//! The life of a thread, and all that must go with it from CPU to CPU.

use crate::actor::{Actor, may_panic, plan_a_panic, steps};
use crate::dice::Dice;
use crate::support::message_of;
use setpark::sync::{Arc, Semaphore};
use setpark::{Runtime, thread};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::hint::{black_box, spin_loop};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

steps![join_tree, detach, scope, panic, thread_locals, registers, allocate, spin_wait, second_runtime];

fn join_tree(actor: &mut Actor) {
    fn count(mut dice: Dice, threads: usize) -> usize {
        if threads == 1 {
            return 1;
        }
        let (share, child) = (1 + dice.below(threads - 1), Dice(dice.word()));
        let mut builder = thread::Builder::new();
        if dice.one_in(8) {
            builder = builder.stack_size(dice.pick(&[256 << 10, 8 << 20]));
        }
        let name = dice.one_in(4).then(|| format!("tree {share}"));
        let child = name.iter().cloned().fold(builder, thread::Builder::name).spawn(move || {
            assert_eq!(thread::current().name(), name.as_deref());
            count(child, share)
        });
        count(dice, threads - share) + child.unwrap().join().unwrap()
    }
    let threads = actor.dice.few(2..=64);
    assert_eq!(count(actor.fork().dice, threads), threads);
}

/// A detached thread's result is dropped once, whichever of the thread and its handle goes first.
fn detach(actor: &mut Actor) {
    struct PostOnDrop(Arc<Semaphore>);
    impl Drop for PostOnDrop {
        fn drop(&mut self) {
            self.0.post();
        }
    }
    let (threads, dropped) = (actor.dice.few(1..=30), Arc::new(Semaphore::new(0)));
    for _ in 0..threads {
        let result = PostOnDrop(dropped.clone());
        let _handle = thread::spawn(move || result);
        actor.dawdle();
    }
    (0..threads).for_each(|_| dropped.wait());
    assert!(!dropped.try_wait());
}

/// A scope waits for threads that nobody joins, and shows what they wrote.
fn scope(actor: &mut Actor) {
    let mut cells = vec![0; actor.dice.few(1..=30)];
    thread::scope(|scope| {
        for (index, cell) in cells.iter_mut().enumerate() {
            let mut actor = actor.fork();
            scope.spawn(move || {
                actor.dawdle();
                *cell = index + 1;
            });
        }
    });
    assert!(cells.iter().copied().eq(1..=cells.len()));
}

/// A thread switches while it unwinds, and only that thread is panicking.
fn panic(actor: &mut Actor) {
    struct DawdleOnDrop<'w>(Actor<'w>);
    impl Drop for DawdleOnDrop<'_> {
        fn drop(&mut self) {
            self.0.repeat(5, Actor::dawdle);
            assert!(thread::panicking());
        }
    }
    let number = actor.dice.word();
    let fail = |actor| {
        let _unwinding = DawdleOnDrop(actor);
        panic!("{number}")
    };
    thread::scope(|scope| {
        let other = actor.fork();
        let child = scope.spawn(|| {
            plan_a_panic();
            fail(other)
        });
        assert_eq!(may_panic(|| fail(actor.fork())), Err::<(), _>(number.to_string()));
        assert!(!thread::panicking());
        assert_eq!(message_of(&*child.join().unwrap_err()), number.to_string());
    });
}

/// Thread-locals start fresh, stay the thread's own, and are destroyed before a join returns.
fn thread_locals(actor: &mut Actor) {
    struct Farewell(Arc<AtomicUsize>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            thread::yield_now();
            self.0.fetch_add(1, Relaxed);
        }
    }
    thread_local!(static OWN: RefCell<Option<Farewell>> = const { RefCell::new(None) });
    let (threads, destroyed) = (actor.dice.few(1..=12), Arc::new(AtomicUsize::new(0)));
    actor.together(threads, |_, actor| {
        let ids = (thread::current().id(), std::thread::current().id());
        OWN.with_borrow_mut(|own| {
            assert!(own.replace(Farewell(destroyed.clone())).is_none());
            actor.repeat(20, |actor| {
                let (errno, value) = (errno_location(), actor.dice.word() as i32);
                // SAFETY: `errno` is this thread's own.
                unsafe { errno.write_volatile(value) };
                actor.compute();
                assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(value));
                actor.dawdle();
            });
        });
        assert_eq!((thread::current().id(), std::thread::current().id()), ids);
    });
    assert_eq!(destroyed.load(Relaxed), threads);
}

fn errno_location() -> *mut i32 {
    // SAFETY: the call has no preconditions.
    unsafe { libc::__errno_location() }
}

/// The same sums come out twice, wherever the ticks fall.
fn registers(actor: &mut Actor) {
    let (seed, rounds) = (actor.dice.word(), actor.dice.few(100..=5000));
    let sums = || {
        let (mut dice, mut sums) = (Dice(black_box(seed)), [0f64; 8]);
        for _ in 0..rounds {
            let bytes = dice.word().to_le_bytes();
            sums = std::array::from_fn(|lane| sums[lane] * 0.999 + f64::from(bytes[lane]).sqrt());
        }
        sums.map(f64::to_bits)
    };
    assert_eq!(sums(), sums());
}

/// Lives in malloc, and frees what another thread allocated.
fn allocate(actor: &mut Actor) {
    let threads = actor.dice.few(1..=3);
    let maps = actor.together(threads, |_, actor| {
        let mut map = BTreeMap::new();
        actor.repeat(500, |actor| {
            let key = actor.dice.word() as u8;
            map.insert(key, vec![key; actor.dice.few(0..=3000)]);
        });
        map
    });
    assert!(maps.into_iter().flatten().all(|(key, bytes)| bytes == vec![key; bytes.len()]));
}

/// A thread that never yields does not keep out the one that it waits for.
fn spin_wait(actor: &mut Actor) {
    let flag = AtomicBool::new(false);
    actor.together(2, |index, actor| {
        if index == 1 {
            actor.dawdle();
            flag.store(true, Release);
        }
        while !flag.load(Acquire) {
            spin_loop();
        }
    });
}

/// Another runtime comes and goes, and its threads use the program's locks.
fn second_runtime(actor: &mut Actor) {
    if actor.dice.one_in(4) {
        let step = actor.dice.pick(crate::locks::STEPS);
        Runtime::builder().cpus(actor.dice.few(1..=2)).build().unwrap().run(|| (step.run)(actor));
    }
}
