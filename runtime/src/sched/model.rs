//! Threads for loom models. loom cannot switch stacks, so each model thread plays its own worker.

use super::record::Record;
use crate::facade::atomic::{AtomicUsize, Ordering};
use std::cell::RefCell;

std::thread_local! {
    /// The records of the running model, by index. loom runs a whole model on one OS thread.
    static RECORDS: RefCell<Vec<&'static Modelled>> = const { RefCell::new(Vec::new()) };
}

// Publishes each record to those who look it up, as the registry's count does.
loom::lazy_static!(static ref MADE: AtomicUsize = AtomicUsize::new(0););

struct Modelled {
    record: Record,
    /// Stands for the run queue: it is rung when the thread is enqueued.
    enqueued: super::bell::Bell,
}

/// Checks `body` under loom, freeing the records of each run. `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub fn check(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.check(move || {
        for old in RECORDS.take() {
            // SAFETY: it was leaked from a box by a run that has ended.
            drop(unsafe { Box::from_raw(std::ptr::from_ref(old).cast_mut()) });
        }
        body();
    });
}

/// Makes the calling model thread park as a green thread does, not block as an OS thread does.
pub fn turn_green() {
    crate::machine::local::local().stack.set(std::ptr::dangling());
}

/// Spawns a model thread that parks as a green thread does.
pub fn spawn_green<T: 'static>(body: impl FnOnce() -> T + 'static) -> loom::thread::JoinHandle<T> {
    loom::thread::spawn(|| {
        turn_green();
        body()
    })
}

/// A record that belongs to no model thread.
pub(crate) fn new_record() -> &'static Record {
    let record = RECORDS.with_borrow_mut(|records| {
        let modelled =
            Box::leak(Box::new(Modelled { record: Record::new(records.len()), enqueued: Default::default() }));
        records.push(modelled);
        modelled.record.settle()
    });
    MADE.fetch_add(1, Ordering::Release);
    record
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
        let record = super::RECORDS.with_borrow(|records| records.get(index).map(|&modelled| &modelled.record));
        super::MADE.fetch_add(0, super::Ordering::Acquire);
        record
    }

    pub fn find(owner: Owner) -> Option<&'static Record> {
        record_at(owner.index()).filter(|record| record.owner() == owner)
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
        if !masked.local().is_green() {
            return wait.block_in_kernel(deadline);
        }
        wait.set_thread(current());
        // SAFETY: we borrow the wait.
        unsafe {
            if Wait::commit(wait) {
                if deadline != Moment::NEVER {
                    Wait::expire(wait).into_iter().for_each(|wakeup| deliver(masked, wakeup, Placement::Fresh));
                }
                super::modelled(current()).enqueued.wait(Moment::NEVER);
            }
        }
        wait.outcome().expect("a thread ran before its wait had ended")
    }

    pub fn deliver(masked: &Masked, wakeup: Wakeup, placement: Placement) {
        match wakeup {
            Wakeup::None => {}
            Wakeup::Enqueue(thread) => ready(masked, thread, placement),
            Wakeup::Futex(word) => crate::facade::futex_wake(word),
        }
    }

    pub fn ready(_: &Masked, thread: Unlisted, _: Placement) {
        super::modelled(thread.record()).enqueued.ring();
    }
}
