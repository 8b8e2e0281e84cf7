//! Classic concurrency bugs, each with its mended twin.
//!
//! `hint`, `sync` and `thread` are std's. They come from the parent, so that another checker can put in its own.

use super::sync::atomic::Ordering::SeqCst;
use super::sync::atomic::{AtomicBool, AtomicUsize};
use super::sync::{Arc, Condvar, Mutex, RwLock, mpsc};
use super::{hint, thread};

/// Each has a bug unless it is told to be mended.
pub type Program = fn(mended: bool);

/// Runs `f(0)`, `f(1)` and so on, each in a thread of its own.
fn together(count: usize, f: impl Fn(usize) + Sync) {
    thread::scope(|scope| {
        for me in 0..count {
            let f = &f;
            scope.spawn(move || f(me));
        }
    });
}

/// Has two threads pass through a lock, and checks that they are never inside together.
fn two_through(lock: impl Fn(usize) + Sync, unlock: impl Fn(usize) + Sync) {
    let inside = AtomicUsize::new(0);
    together(2, |me| {
        lock(me);
        assert_eq!(inside.fetch_add(1, SeqCst), 0, "both are inside");
        inside.fetch_sub(1, SeqCst);
        unlock(me);
    });
}

pub fn lost_update(mended: bool) {
    let count = AtomicUsize::new(0);
    together(2, |_| match mended {
        false => count.store(count.load(SeqCst) + 1, SeqCst),
        true => _ = count.fetch_add(1, SeqCst),
    });
    assert_eq!(count.load(SeqCst), 2);
}

pub fn check_then_act(mended: bool) {
    let balance = Arc::new(Mutex::new(100));
    let withdraw = || {
        let balance = Arc::clone(&balance);
        thread::spawn(move || {
            let mut held = balance.lock().unwrap();
            if *held >= 70 {
                if !mended {
                    drop(held);
                    held = balance.lock().unwrap();
                }
                *held -= 70;
            }
        })
    };
    [withdraw(), withdraw()].into_iter().for_each(|thread| thread.join().unwrap());
    assert!(*balance.lock().unwrap() >= 0, "overdrawn");
}

pub fn if_for_while(mended: bool) {
    let (items, filled) = (Mutex::new(Vec::new()), Condvar::new());
    let produce = |item| {
        items.lock().unwrap().push(item);
        filled.notify_all();
    };
    let consume = || {
        let mut items = items.lock().unwrap();
        if mended {
            items = filled.wait_while(items, |items| items.is_empty()).unwrap();
        } else if items.is_empty() {
            items = filled.wait(items).unwrap();
        }
        items.pop().expect("woken for an empty buffer");
    };
    together(3, |me| if me == 0 { (0..2).for_each(produce) } else { consume() });
}

pub fn lock_order(mended: bool) {
    let accounts = [Mutex::new(10), Mutex::new(10)];
    together(2, |me| {
        let first = if mended { 0 } else { me };
        let (mut from, mut to) = (accounts[first].lock().unwrap(), accounts[1 - first].lock().unwrap());
        (*from, *to) = (*from - 1, *to + 1);
    });
}

pub fn dining_philosophers(mended: bool) {
    let forks = [Mutex::new(()), Mutex::new(()), Mutex::new(())];
    together(3, |me| {
        let mut hands = [me, (me + 1) % 3];
        if mended {
            hands.sort_unstable();
        }
        drop(hands.map(|fork| forks[fork].lock().unwrap()));
    });
}

pub fn reference_count(mended: bool) {
    let (references, frees) = (AtomicUsize::new(2), AtomicUsize::new(0));
    together(2, |_| {
        let left = references.fetch_sub(1, SeqCst) - 1;
        if (if mended { left } else { references.load(SeqCst) }) == 0 {
            frees.fetch_add(1, SeqCst);
        }
    });
    assert_eq!(frees.load(SeqCst), 1, "freed twice");
}

/// The flag changes outside the mutex, so the notification can fall between the waiter's look and its wait.
pub fn lost_wakeup(mended: bool) {
    let (ready, mutex, changed) = (AtomicBool::new(false), Mutex::new(()), Condvar::new());
    together(2, |me| {
        if me == 0 {
            let _held = mended.then(|| mutex.lock().unwrap());
            ready.store(true, SeqCst);
            changed.notify_one();
        } else {
            drop(changed.wait_while(mutex.lock().unwrap(), |()| !ready.load(SeqCst)));
        }
    });
}

/// Producers and consumers share one condition variable, so a consumer can wake another and not the producer.
pub fn one_condvar_for_two_conditions(mended: bool) {
    let (full, changed) = (Mutex::new(false), Condvar::new());
    let turn_to = |state: bool| {
        *changed.wait_while(full.lock().unwrap(), |full| *full == state).unwrap() = state;
        if mended { changed.notify_all() } else { changed.notify_one() }
    };
    together(3, |me| if me == 0 { (0..2).for_each(|_| turn_to(true)) } else { turn_to(false) });
}

/// A waiting writer holds back new readers, and the reader holds back the writer.
pub fn recursive_read(mended: bool) {
    let lock = RwLock::new(0);
    together(2, |me| {
        if me == 0 {
            *lock.write().unwrap() += 1;
        } else {
            let _outer = (!mended).then(|| lock.read().unwrap());
            drop(lock.read().unwrap());
        }
    });
}

pub fn published_too_early(mended: bool) {
    let (ready, value, making) = (AtomicBool::new(false), AtomicUsize::new(0), Mutex::new(()));
    together(2, |_| {
        if !ready.load(SeqCst) {
            let _making = making.lock().unwrap();
            ready.fetch_or(!mended, SeqCst);
            value.store(42, SeqCst);
            ready.store(true, SeqCst);
        }
        assert_eq!(value.load(SeqCst), 42);
    });
}

/// A sequence lock's reader must look at the sequence again.
pub fn torn_read(mended: bool) {
    let (sequence, pair) = (AtomicUsize::new(0), [AtomicUsize::new(0), AtomicUsize::new(0)]);
    together(2, |me| {
        if me == 0 {
            sequence.store(1, SeqCst);
            pair.iter().for_each(|half| half.store(7, SeqCst));
            return sequence.store(2, SeqCst);
        }
        let (before, [left, right]) = (sequence.load(SeqCst), pair.each_ref().map(|half| half.load(SeqCst)));
        if before != 1 && (!mended || sequence.load(SeqCst) == before) {
            assert_eq!(left, right);
        }
    });
}

/// The top of the stack is the same node again, but its successor is not. The mend counts changes beside the index.
pub fn aba(mended: bool) {
    const INDEX: usize = 3;
    let (top, next) = (AtomicUsize::new(0), [1, 2, INDEX].map(AtomicUsize::new));
    let owned = [(); 3].map(|()| AtomicBool::new(false));
    let replace = |old: usize, index| if mended { (old | INDEX) + 1 + index } else { index };
    let pop = || {
        let old = top.fetch_update(SeqCst, SeqCst, |old| Some(replace(old, next.get(old & INDEX)?.load(SeqCst))));
        let node = old.ok()? & INDEX;
        assert!(!owned[node].swap(true, SeqCst), "a node was popped twice");
        Some(node)
    };
    let push = |node: usize| {
        owned[node].store(false, SeqCst);
        let _ = top.fetch_update(SeqCst, SeqCst, |old| {
            next[node].store(old & INDEX, SeqCst);
            Some(replace(old, node))
        });
    };
    together(2, |me| {
        let [first, _] = [pop(), pop()];
        first.filter(|_| me == 0).map(push);
    });
}

/// The sender says that it is done before it has sent.
pub fn drained_too_soon(mended: bool) {
    let ((sender, receiver), done) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
    let said = Arc::clone(&done);
    let producer = thread::spawn(move || {
        said.store(!mended, SeqCst);
        sender.send(1).unwrap();
        said.store(true, SeqCst);
    });
    while !done.load(SeqCst) {
        thread::yield_now();
    }
    assert_eq!(receiver.try_recv(), Ok(1));
    producer.join().unwrap();
}

// The rest are the broken locks of the examples `race`, `milk` and `lost_wakeup`, and their kin.

pub fn list_insert(mended: bool) {
    const NULL: usize = usize::MAX;
    let (head, next, lock) = (AtomicUsize::new(NULL), [NULL; 2].map(AtomicUsize::new), Mutex::new(()));
    together(2, |node| {
        let _held = mended.then(|| lock.lock().unwrap());
        next[node].store(head.load(SeqCst), SeqCst);
        head.store(node, SeqCst);
    });
    assert_ne!(next[head.load(SeqCst)].load(SeqCst), NULL, "a node was cut off");
}

pub fn milk_look_then_note(mended: bool) {
    let (milk, note) = (AtomicUsize::new(0), AtomicBool::new(false));
    together(2, |_| {
        let note_was_there = if mended { note.swap(true, SeqCst) } else { note.load(SeqCst) };
        if !note_was_there && milk.load(SeqCst) == 0 {
            note.store(true, SeqCst);
            milk.fetch_add(1, SeqCst);
            note.store(false, SeqCst);
        }
    });
    assert_eq!(milk.load(SeqCst), 1, "too much milk");
}

pub fn milk_note_then_look(mended: bool) {
    let (milk, notes) = (AtomicUsize::new(0), [false; 2].map(AtomicBool::new));
    together(2, |me| {
        notes[me].store(true, SeqCst);
        let waits = mended && me == 0;
        while waits && notes[1].load(SeqCst) {
            thread::yield_now();
        }
        if (waits || !notes[1 - me].load(SeqCst)) && milk.load(SeqCst) == 0 {
            milk.fetch_add(1, SeqCst);
        }
        notes[me].store(false, SeqCst);
    });
    assert_eq!(milk.load(SeqCst), 1, "no milk");
}

pub fn test_then_set(mended: bool) {
    let held = AtomicBool::new(false);
    let lock = |_| {
        while if mended { held.swap(true, SeqCst) } else { held.load(SeqCst) } {
            hint::spin_loop();
        }
        held.store(true, SeqCst);
    };
    two_through(lock, |_| held.store(false, SeqCst));
}

/// It says "after you" before it leaves its note.
pub fn peterson_out_of_order(mended: bool) {
    let (notes, turn) = ([false; 2].map(AtomicBool::new), AtomicUsize::new(0));
    let lock = |me: usize| {
        if mended {
            notes[me].store(true, SeqCst);
        }
        turn.store(1 - me, SeqCst);
        notes[me].store(true, SeqCst);
        while notes[1 - me].load(SeqCst) && turn.load(SeqCst) != me {
            hint::spin_loop();
        }
    };
    two_through(lock, |me| notes[me].store(false, SeqCst));
}

/// Peterson's lock with no tie-break: both leave a note, and each spins until the other's is gone.
pub fn notes_without_a_turn(mended: bool) {
    let (notes, turn) = ([false; 2].map(AtomicBool::new), AtomicUsize::new(0));
    let lock = |me: usize| {
        notes[me].store(true, SeqCst);
        turn.store(1 - me, SeqCst);
        while notes[1 - me].load(SeqCst) && (!mended || turn.load(SeqCst) != me) {
            hint::spin_loop();
        }
    };
    two_through(lock, |me| notes[me].store(false, SeqCst));
}

/// The waiter says that it will park only after it has dropped the guard, and the holder may unlock in that gap.
pub fn queue_lock_without_setpark(mended: bool) {
    let (guard, sleeper) = (Mutex::new((false, false)), Mutex::new(None));
    let about_to_park = || {
        let (unpark, park) = mpsc::channel();
        *sleeper.lock().unwrap() = Some(unpark);
        park
    };
    let lock = |_| {
        let mut state = guard.lock().unwrap();
        let (flag, queued) = &mut *state;
        if std::mem::replace(flag, true) {
            *queued = true;
            let early = mended.then(about_to_park);
            drop(state);
            early.unwrap_or_else(about_to_park).recv().unwrap();
        }
    };
    let unlock = |_| {
        let (flag, queued) = &mut *guard.lock().unwrap();
        if !std::mem::take(queued) {
            *flag = false;
        } else if let Some(unpark) = sleeper.lock().unwrap().take() {
            unpark.send(()).unwrap();
        }
    };
    two_through(lock, unlock);
}

/// Calls a macro with the name of each program, and the way in which it fails.
macro_rules! with_bugs {
    ($callback:ident) => {
        $callback! {
            lost_update: Panic,
            check_then_act: Panic,
            if_for_while: Panic,
            lock_order: Deadlock,
            dining_philosophers: Deadlock,
            reference_count: Panic,
            lost_wakeup: Deadlock,
            one_condvar_for_two_conditions: Deadlock,
            recursive_read: Deadlock,
            published_too_early: Panic,
            torn_read: Panic,
            aba: Panic,
            drained_too_soon: Panic,
            list_insert: Panic,
            milk_look_then_note: Panic,
            milk_note_then_look: Panic,
            test_then_set: Panic,
            peterson_out_of_order: Panic,
            notes_without_a_turn: Livelock,
            queue_lock_without_setpark: Deadlock,
        }
    };
}
pub(crate) use with_bugs;
