//! Threads for loom models. loom cannot switch stacks, so each model thread plays its own worker.
//!
//! A finite deadline passes wherever loom can put it. Time moves only then, and only as far as that deadline.
//!
//! The models of private code are in the modules below. The rest are in each crate's `tests`.

#[cfg(test)]
mod futex;
#[cfg(test)]
mod idle;
#[cfg(test)]
mod run_queue;
#[cfg(test)]
mod spares;
#[cfg(test)]
mod threads;
#[cfg(test)]
mod timers;

use super::{bell::Bell, priority, record::Record};
use crate::interrupt::Masked;
use crate::machine::clock::{MODEL_TIME, Moment};
use crate::machine::local::local;
use std::cell::{Cell, RefCell};
use std::ptr;

/// As many as loom has threads.
const RECORDS_PER_RUN: usize = loom::MAX_THREADS;
/// The most atomic operations in one run. Only a livelock comes to it.
const LONGEST_RUN: usize = 10_000;

// loom runs a whole model on one OS thread, and must not take any of these for synchronisation.
std::thread_local! {
    /// The records of the running model, by index, and how many have been given out.
    static RECORDS: RefCell<Vec<&'static Modelled>> = const { RefCell::new(Vec::new()) };
    static IN_USE: Cell<usize> = const { Cell::new(0) };
    /// Whether a thread that is woken from a timed wait finds its deadline past.
    static WAKES_ARE_LATE: Cell<bool> = const { Cell::new(false) };
    static STAGING: Cell<bool> = const { Cell::new(false) };
}

struct Modelled {
    record: Record,
    /// It has left its stack, and nobody has enqueued it.
    parked: Cell<bool>,
    /// Stands for the run queue: it is rung when the thread is enqueued.
    enqueued: Bell,
    /// The thread, while `staged` keeps its deadline from passing.
    held_back: Cell<Option<loom::thread::Thread>>,
}

impl Modelled {
    fn stop_holding_back(&self) {
        self.held_back.take().inspect(|thread| thread.unpark());
    }
}

/// Checks `body` under loom, freeing the records of each run. `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub fn check(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = model.max_branches.max(LONGEST_RUN);
    model.check(move || {
        begin_run();
        body();
    });
}

/// As `check`, twice: a thread that is woken from a timed wait first has time to spare, and then has none.
pub fn check_timed(preemptions: usize, body: impl Fn() + Clone + Send + Sync + 'static) {
    check(preemptions, body.clone());
    check(preemptions, move || {
        WAKES_ARE_LATE.set(true);
        body();
    });
}

/// Sets the stage for a race that is too many steps away for loom to find. Call it before spawning anything.
///
/// loom runs `setup` in one order only: there a `yield_now` runs the other threads until they park, and no green
/// thread's deadline passes. Yield only when another thread can run, or loom will yield at the next chance instead.
pub fn staged<T>(setup: impl FnOnce() -> T) -> T {
    loom::stop_exploring();
    STAGING.set(true);
    let stage = setup();
    STAGING.set(false);
    RECORDS.with_borrow(|records| records.iter().for_each(|thread| thread.stop_holding_back()));
    loom::explore();
    stage
}

/// Makes all that threads share before there are any: loom would order the rest after whichever came first.
fn begin_run() {
    let fresh = |index| {
        let (record, parked, held_back) = (Record::new(index), Cell::new(false), Cell::new(None));
        let modelled: &Modelled =
            Box::leak(Box::new(Modelled { record, parked, enqueued: Bell::default(), held_back }));
        modelled.record.settle();
        modelled
    };
    for old in RECORDS.replace((0..RECORDS_PER_RUN).map(fresh).collect()) {
        // SAFETY: it was leaked from a box by a run that has ended.
        drop(unsafe { Box::from_raw(ptr::from_ref(old).cast_mut()) });
    }
    IN_USE.set(0);
    WAKES_ARE_LATE.set(false);
    STAGING.set(false);
    MODEL_TIME.set(Moment(0));
    priority::in_use();
}

/// Makes the calling model thread park as a green thread does, not block as an OS thread does.
pub fn turn_green() {
    local().stack.set(ptr::dangling());
}

/// Spawns a model thread that parks as a green thread does.
pub fn spawn_green<T: 'static>(body: impl FnOnce() -> T + 'static) -> loom::thread::JoinHandle<T> {
    Identity::unused().spawn(body)
}

/// A thread's record, through which a model reads and changes its priority.
#[derive(Clone, Copy)]
pub struct Identity(&'static Record);

impl Identity {
    /// The caller's.
    pub fn current() -> Self {
        Self(calls::current())
    }

    /// One for a thread that is yet to be spawned.
    pub fn unused() -> Self {
        Self(new_record())
    }

    /// Spawns its thread, which parks as a green thread does.
    pub fn spawn<T: 'static>(self, body: impl FnOnce() -> T + 'static) -> loom::thread::JoinHandle<T> {
        loom::thread::spawn(move || {
            turn_green();
            local().record.set(ptr::from_ref(self.0).cast());
            body()
        })
    }

    /// The level that it would be scheduled at, loans included. A lower number runs first.
    pub fn level(self) -> u8 {
        self.0.level()
    }

    /// As `Thread::set_priority`.
    pub fn set_base_level(self, level: u8) {
        self.0.set_base_level(&Masked::new(), level);
    }
}

/// A record that belongs to no model thread.
pub(crate) fn new_record() -> &'static Record {
    RECORDS.with_borrow(|records| &records[IN_USE.replace(IN_USE.get() + 1)].record)
}

fn modelled(record: &Record) -> &'static Modelled {
    RECORDS.with_borrow(|records| records[record.owner().index()])
}

/// The same calls as `sched::calls`.
pub(crate) mod calls {
    use super::super::record::{Owner, Record, Unlisted};
    use super::super::wait::{Wait, Wakeup};
    use crate::machine::{clock::Moment, local::local};
    use crate::{interrupt::Masked, sched::Placement};

    pub fn current() -> &'static Record {
        if local().record.get().is_null() {
            local().record.set(std::ptr::from_ref(super::new_record()).cast());
        }
        // SAFETY: the record lasts until the next run.
        unsafe { &*local().record.get().cast() }
    }

    /// The word that names the calling thread in a lock.
    pub fn current_owner() -> Owner {
        current().owner()
    }

    pub fn record_at(index: usize) -> Option<&'static Record> {
        (index < super::IN_USE.get()).then(|| super::RECORDS.with_borrow(|records| &records[index].record))
    }

    pub fn find(owner: Owner) -> Option<&'static Record> {
        record_at(owner.index()).filter(|record| record.owner() == owner)
    }

    /// A record lasts until the next run.
    pub unsafe fn release(_: &'static Record) {}

    pub mod spawn {
        /// A model thread needs no CPU to start.
        pub fn run_next_if_new(_: &super::Masked, _: &'static super::Record) {}
    }

    /// A model thread is in no run queue.
    pub fn requeue(_: &Masked, _: &'static Record, _: bool) {}

    /// Never, so that locks park at once: a spin adds states and no behaviour.
    pub fn is_running(_: Owner) -> bool {
        false
    }

    /// Lets other threads run.
    pub fn yield_now() {
        loom::thread::yield_now();
    }

    /// A green thread commits as its worker would. A finite deadline then passes, wherever loom can put it.
    pub fn block(masked: &mut Masked, wait: &Wait, deadline: Moment) -> bool {
        let is_green = masked.local().is_green() && masked.is_outermost();
        let woken = if is_green { park(masked, wait, deadline) } else { wait.block_in_kernel(deadline) };
        let is_late = super::WAKES_ARE_LATE.get() && !super::STAGING.get();
        if deadline != Moment::NEVER && (is_late || (!woken && wait.timed_out())) {
            super::MODEL_TIME.set(Moment::now().max(deadline));
        }
        woken
    }

    fn park(masked: &Masked, wait: &Wait, deadline: Moment) -> bool {
        let me = super::modelled(current());
        wait.set_thread(&me.record);
        // SAFETY: we borrow the wait.
        unsafe {
            if Wait::commit(wait) {
                me.parked.set(true);
                if deadline != Moment::NEVER {
                    if super::STAGING.get() {
                        me.held_back.set(Some(loom::thread::current()));
                        loom::thread::park();
                    }
                    Wait::expire(wait).into_iter().for_each(|wakeup| deliver(masked, wakeup, Placement::Fresh));
                }
                me.enqueued.wait(Moment::NEVER);
            }
        }
        wait.outcome().expect("a thread ran before its wait had ended")
    }

    /// A model has no signal handlers.
    pub fn deliver_from_anywhere(masked: &Masked, wakeup: Wakeup) {
        deliver(masked, wakeup, Placement::Next);
    }

    pub fn deliver(masked: &Masked, wakeup: Wakeup, placement: Placement) {
        match wakeup {
            Wakeup::None => {}
            Wakeup::Enqueue(thread) => ready(masked, thread, placement),
            Wakeup::Futex(word) => crate::facade::futex_wake(word),
        }
    }

    pub fn ready(_: &Masked, thread: Unlisted, _: Placement) {
        let thread = super::modelled(thread.record());
        assert!(thread.parked.replace(false), "a thread was enqueued twice, or before it had left its stack");
        thread.enqueued.ring();
        thread.stop_holding_back();
    }
}
