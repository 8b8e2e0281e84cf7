//! Too much milk. Two housemates each buy milk if the fridge has none. They can only leave notes and read them, which
//! is to say store and load. Exactly one of them should buy.

mod common;

use common::{MS, Timer, broken, dawdle, fixed, heading, together};
use setpark::sync::atomic::Ordering::{self, Acquire, Relaxed, Release, SeqCst};
use setpark::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use setpark::thread::yield_now;
use std::hint::spin_loop;

const DAYS: usize = 50_000;

/// The kitchen on one day. The housemates are 0 and 1.
#[derive(Default)]
struct Kitchen {
    milk: AtomicUsize,
    notes: [AtomicBool; 2],
    turn: AtomicUsize,
}

impl Kitchen {
    fn buy_if_none(&self) {
        if self.milk.load(SeqCst) == 0 {
            dawdle();
            self.milk.fetch_add(1, SeqCst);
        }
    }

    /// Both may look before either has left the note.
    fn look_then_leave_a_note(&self, _me: usize) {
        if !self.notes[0].load(SeqCst) && self.milk.load(SeqCst) == 0 {
            dawdle();
            self.notes[0].store(true, SeqCst);
            self.milk.fetch_add(1, SeqCst);
            self.notes[0].store(false, SeqCst);
        }
    }

    /// Never too much. But each may see the other's note, and leave the shopping to the other.
    fn leave_a_note_then_look(&self, me: usize) {
        self.notes[me].store(true, SeqCst);
        dawdle();
        if !self.notes[1 - me].load(SeqCst) {
            self.buy_if_none();
        }
        dawdle();
        self.notes[me].store(false, SeqCst);
    }

    /// Right, as 0 waits to see what 1 did. But the two run different code, and only 0 ever waits.
    fn one_of_them_waits(&self, me: usize) {
        if me == 1 {
            return self.leave_a_note_then_look(me);
        }
        self.notes[0].store(true, SeqCst);
        while self.notes[1].load(SeqCst) {
            yield_now();
        }
        self.buy_if_none();
        self.notes[0].store(false, SeqCst);
    }

    /// Peterson's solution: leave a note, then say "after you". Whoever said it last waits.
    fn peterson(&self, me: usize, store: Ordering, load: Ordering, inside: impl FnOnce()) {
        let other = 1 - me;
        let (my_note, their_note) = (&self.notes[me], &self.notes[other]);
        my_note.store(true, store);
        self.turn.store(other, store);
        while their_note.load(load) && self.turn.load(load) == other {
            yield_now();
        }
        inside();
        my_note.store(false, store);
    }
}

/// Has both housemates follow `plan` on every day, each at their own pace. Says whether every day had one bottle.
fn live_by(plan: impl Fn(&Kitchen, usize) + Sync) -> (bool, String) {
    let days: Vec<_> = (0..DAYS).map(|_| Kitchen::default()).collect();
    together(2, |me| days.iter().for_each(|kitchen| plan(kitchen, me)));
    let days_with = |bottles| days.iter().filter(|kitchen| kitchen.milk.load(SeqCst) == bottles).count();
    (days_with(1) == DAYS, format!("too much on {} days, none on {}", days_with(2), days_with(0)))
}

/// Has both go through Peterson's lock again and again. Says whether they were never inside together.
fn peterson_with(store: Ordering, load: Ordering) -> (bool, String) {
    let (kitchen, inside, clashes) = (Kitchen::default(), AtomicUsize::new(0), AtomicU64::new(0));
    let visit = || {
        if inside.fetch_add(1, Relaxed) != 0 {
            clashes.fetch_add(1, Relaxed);
        }
        dawdle();
        inside.fetch_sub(1, Relaxed);
    };
    let timer = Timer::start(400 * MS);
    let entries = together(2, |me| {
        let mut away = 0;
        timer.repeat(|| {
            kitchen.peterson(me, store, load, visit);
            // Away for an uneven time, so that now and then both come back at the same instant.
            away = (away + 7) % [61, 67][me];
            (0..away).for_each(|_| spin_loop());
        })
    });
    let (clashes, entries) = (clashes.into_inner(), entries[0] + entries[1]);
    (clashes == 0, format!("both inside {clashes} times in {entries}"))
}

fn main() {
    common::start("Too much milk: mutual exclusion from loads and stores, and why it needs SeqCst.");
    common::run(common::all_cpus().cpus(2), || {
        heading(format!("Two housemates, {DAYS} days"));
        let (right, outcome) = live_by(Kitchen::look_then_leave_a_note);
        broken("look, then leave a note", !right, outcome);
        let (right, outcome) = live_by(Kitchen::leave_a_note_then_look);
        broken("leave a note, then look", !right, outcome);
        let (right, outcome) = live_by(Kitchen::one_of_them_waits);
        fixed("one of them waits", right, outcome);
        let (right, outcome) = live_by(|kitchen, me| kitchen.peterson(me, SeqCst, SeqCst, || kitchen.buy_if_none()));
        fixed("Peterson", right, outcome);

        // A store waits in its CPU's store buffer while later loads go ahead. So each housemate can read "no note"
        // while their own is still unseen. Release and Acquire allow that; SeqCst drains the buffer first.
        heading("Peterson's lock on two cores, where a load can overtake a store");
        let (right, outcome) = peterson_with(Release, Acquire);
        broken("Release and Acquire", !right, outcome);
        let (right, outcome) = peterson_with(SeqCst, SeqCst);
        fixed("SeqCst", right, outcome);
    });
}
