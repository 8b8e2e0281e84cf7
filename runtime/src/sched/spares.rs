//! Spare workers, and the seat by which one takes a CPU from a worker that is stuck.
//!
//! Invariant: one worker holds each seat, and only the holder searches or sleeps for that CPU.
//!
//! | From      | To        | Made by                                                             |
//! |-----------|-----------|---------------------------------------------------------------------|
//! | Busy(a)   | Idle(a)   | worker a, when its queue is empty; if this fails it is surplus      |
//! | Idle(a)   | Busy(a)   | worker a, when it has found work                                    |
//! | Busy(a)   | Busy(b)   | the monitor, when a is stuck                                        |
//!
//! The queue and timers belong to the CPU and have their own guards, so nothing is handed over. A surplus worker may
//! go on using them; it notices at its next switch, and becomes a spare.

use super::bell::Bell;
use crate::sys::atomic::AtomicUsize;
use crate::sys::atomic::Ordering::{Relaxed, SeqCst};
use crate::sys::{self, Cell, Instant};
use crate::task::list::{Links, List, Node};
use crate::task::{Masked, Rank, SpinLock};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::{ptr, time::Duration};

/// How long a spare waits for work before it ends, unless it is the last.
const LINGER: Duration = Duration::from_secs(1);

/// A count with one writer at a time. ORDERING: Release and Acquire, so that a thread's spawn is seen before its exit.
#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(std::sync::atomic::Ordering::Acquire)
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        self.0.store(value, std::sync::atomic::Ordering::Release);
    }

    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.set(self.get() + amount);
    }
}

/// The part of a worker that other kernel threads see. A later worker of the same scheduler reuses it.
#[repr(align(128))]
pub struct Status {
    pub switches: Count,
    pub preemptions: Count,
    pub steals: Count,
    pub spawned: Count,
    pub exited: Count,
    /// The running thread is masked by the program.
    pub held: AtomicBool,
    pub on_errand: AtomicBool,
    /// The kernel thread's id, or zero if no worker has this status.
    pub tid: AtomicI32,
    /// The scheduler's previous status.
    pub older: Option<&'static Status>,
    bell: Bell,
    /// These three are under the guard of `Spares`.
    links: Links<Status>,
    listed: Cell<bool>,
    order: Cell<Option<Order>>,
}

// SAFETY: the cells are under the guard of `Spares`.
unsafe impl Sync for Status {}

impl Node for Status {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Status {
    pub fn new(older: Option<&'static Status>) -> Self {
        Self {
            switches: Count::default(),
            preemptions: Count::default(),
            steals: Count::default(),
            spawned: Count::default(),
            exited: Count::default(),
            held: AtomicBool::new(false),
            on_errand: AtomicBool::new(false),
            tid: AtomicI32::new(0),
            older,
            bell: Bell::default(),
            links: Links::default(),
            listed: Cell::new(false),
            order: Cell::new(None),
        }
    }

    /// The kernel thread's id, or zero. ORDERING: Relaxed, as joining the spares publishes it.
    #[inline(always)]
    pub fn tid(&self) -> i32 {
        self.tid.load(Relaxed)
    }

    /// Blocks a listed worker until `deadline` or its next order, which `await_order` then finds.
    pub fn nap(&self, deadline: Instant) {
        self.bell.wait(deadline);
    }

    #[inline(always)]
    fn address(&'static self) -> usize {
        ptr::from_ref(self).expose_provenance()
    }
}

/// Who holds a CPU: the address of a status, plus `IDLE`.
///
/// ORDERING: changes are SeqCst. A worker stores `Busy` and then loads the monitor's `dormant`, while the monitor
/// stores `dormant` and then loads the seat.
pub struct Seat(AtomicUsize);

const IDLE: usize = 1;

impl Seat {
    pub fn new() -> Self {
        Self(AtomicUsize::new(IDLE))
    }

    /// Gives the seat to a scheduler's first worker, or marks its idle holder busy.
    pub fn occupy(&self, worker: &'static Status) {
        self.0.swap(worker.address(), SeqCst);
    }

    /// Whether `worker` is the busy holder. ORDERING: Relaxed, as a late answer only delays its retiring.
    #[inline(always)]
    pub fn is_held_by(&self, worker: &'static Status) -> bool {
        self.0.load(Relaxed) == worker.address()
    }

    /// False if `worker` has been replaced.
    pub fn go_idle(&self, worker: &'static Status) -> bool {
        self.0.compare_exchange(worker.address(), worker.address() | IDLE, SeqCst, SeqCst).is_ok()
    }

    /// The holder, unless it is idle.
    pub fn busy_holder(&self) -> Option<&'static Status> {
        let word = self.0.load(SeqCst);
        // SAFETY: without `IDLE` the word is the address of a status, which is never freed.
        (word & IDLE == 0).then(|| unsafe { &*ptr::with_exposed_provenance(word) })
    }

    /// False if `stuck` has gone idle after all.
    pub fn replace(&self, stuck: &'static Status, spare: &'static Status) -> bool {
        self.0.compare_exchange(stuck.address(), spare.address(), SeqCst, SeqCst).is_ok()
    }
}

/// What a spare is woken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// It has been given the seat of this CPU.
    Hold(usize),
    /// It is to run this CPU's prompt threads, while the holder goes on computing.
    Errand(usize),
}

/// The workers that wait for an order, the last to arrive first.
pub struct Spares(SpinLock<Bench>);

struct Bench {
    waiting: List<Status>,
    count: usize,
    closed: bool,
}

impl Spares {
    pub fn new() -> Self {
        Self(SpinLock::new(Rank::Scheduler, Bench { waiting: List::new(), count: 0, closed: false }))
    }

    pub fn count(&self, masked: &Masked) -> usize {
        self.0.with(masked, |bench| bench.count)
    }

    /// Lists a worker that has nothing to do. It then calls `await_order`.
    pub fn join(&self, masked: &Masked, worker: &'static Status) {
        self.0.with(masked, |bench| {
            if !worker.listed.replace(true) {
                // SAFETY: the status is in no list, and is never freed.
                unsafe { bench.waiting.push_front(worker) };
                bench.count += 1;
            }
        });
    }

    /// Blocks a listed worker. `None` means that it is off the list, and is to end.
    pub fn await_order(&self, masked: &Masked, worker: &'static Status) -> Option<Order> {
        let mut lingered = false;
        let leave_at = Instant::after(LINGER);
        loop {
            // Decided under the guard, so that no order goes to a worker that is leaving.
            let (order, leaving, alone) = self.0.with(masked, |bench| {
                let leaving = worker.listed.get() && (bench.closed || (lingered && bench.count > 1));
                if leaving {
                    // SAFETY: the status is listed.
                    unsafe { bench.waiting.remove(worker) };
                    worker.listed.set(false);
                    bench.count -= 1;
                }
                (worker.order.take(), leaving, bench.count <= 1)
            });
            if order.is_some() || leaving {
                return order;
            }
            // The last spare sleeps for good, so that an idle runtime makes no wake-ups. Later ones leave in its place.
            worker.bell.wait(if alone { Instant::NEVER } else { leave_at });
            lingered = sys::MODELLED || leave_at.has_passed();
        }
    }

    /// Gives the first spare the order that `decide` makes for it, if any. False if there is no spare.
    pub fn dispatch(&self, masked: &Masked, decide: impl FnOnce(&'static Status) -> Option<Order>) -> bool {
        let ordered = self.0.with(masked, |bench| {
            // SAFETY: a status is never freed.
            let spare: &'static Status = unsafe { bench.waiting.front()?.as_ref() };
            Some(decide(spare).map(|order| {
                bench.waiting.pop_front();
                bench.count -= 1;
                spare.listed.set(false);
                spare.order.set(Some(order));
                spare
            }))
        });
        if let Some(Some(spare)) = ordered {
            spare.bell.ring();
        }
        ordered.is_some()
    }

    /// Ends every spare, now and to come; or with `false`, opens for a scheduler's next use.
    pub fn set_closed(&self, masked: &Masked, closed: bool) {
        self.0.with(masked, |bench| {
            bench.closed = closed;
            bench.waiting.iter().for_each(|spare| spare.bell.ring());
        });
    }
}
