//! The spare workers, which wait to be given a seat or an errand.
//!
//! Invariant: no seat stays vacant while a spare waits. Whoever vacates a seat then calls `fill`, and so does each
//! worker that has joined the spares, for every seat. The lock orders the two, so one of them finds the other.

use super::seat::{Holder, Seat};
use super::status::{Order, Status};
use crate::policy::tuning::SPARE_LINGER;
use crate::sys::{self, Instant};
use crate::task::list::{SafeList, Unlisted};
use crate::task::{Masked, Rank, SpinLock, list::List};

pub struct Spares(SpinLock<Lists>);

struct Lists {
    /// The last to arrive is first, as its stack is warm and the others can then end.
    waiting: List<Status>,
    count: usize,
    closed: bool,
    /// The statuses that no worker has.
    unused: SafeList<Status>,
}

impl Spares {
    pub fn new() -> Self {
        Self(SpinLock::new(
            Rank::Scheduler,
            Lists { waiting: List::new(), count: 0, closed: false, unused: SafeList::new() },
        ))
    }

    pub fn count(&self, masked: &Masked) -> usize {
        self.0.lock(masked).count
    }

    /// Lists a worker that has nothing to do. It then offers itself to every seat, and calls `await_order`.
    pub fn join(&self, masked: &Masked, worker: &'static Status) {
        let mut lists = self.0.lock(masked);
        if !worker.listed.replace(true) {
            // SAFETY: the status is in no list, and is never freed.
            unsafe { lists.waiting.push_front(worker) };
            lists.count += 1;
        }
    }

    /// Blocks a listed worker. `None` means that it is off the list, and is to end.
    pub fn await_order(&self, masked: &Masked, worker: &'static Status) -> Option<Order> {
        let mut lingered = false;
        let leave_at = Instant::after(SPARE_LINGER);
        loop {
            // Decided under the lock, so that no order goes to a worker that is leaving.
            let (order, leaving, alone) = self.0.with(masked, |lists| {
                let leaving = worker.listed.get() && (lists.closed || (lingered && lists.count > 1));
                if leaving {
                    // SAFETY: the status is listed.
                    unsafe { lists.waiting.remove(worker) };
                    worker.listed.set(false);
                    lists.count -= 1;
                }
                (worker.order.take(), leaving, lists.count <= 1)
            });
            if order.is_some() || leaving {
                return order;
            }
            // The only spare waits with no deadline, so that an idle runtime makes no wake-ups. Later arrivals time out.
            worker.bell.wait(if alone { Instant::NEVER } else { leave_at });
            lingered = sys::MODELLED || leave_at.has_passed();
        }
    }

    /// Gives the first spare the order that `decide` makes for it, if any. Returns how many spares are left.
    pub fn dispatch(&self, masked: &Masked, decide: impl FnOnce(&'static Status) -> Option<Order>) -> usize {
        let mut lists = self.0.lock(masked);
        // SAFETY: a status is never freed.
        let Some(spare) = lists.waiting.front().map(|spare| unsafe { spare.as_ref() }) else { return 0 };
        let Some(order) = decide(spare) else { return lists.count };
        lists.waiting.pop_front();
        lists.count -= 1;
        spare.listed.set(false);
        spare.order.set(Some(order));
        let left = lists.count;
        drop(lists);
        spare.bell.ring();
        left
    }

    /// Gives the seat of CPU `cpu` to a spare, if it is vacant. If it was, returns how many spares are left.
    pub fn fill(&self, masked: &Masked, seat: &Seat, cpu: usize) -> Option<usize> {
        matches!(seat.holder(), Holder::Vacant)
            .then(|| self.dispatch(masked, |spare| seat.take(spare).then_some(Order::Hold(cpu))))
    }

    /// Ends every spare, now and to come; or with `false`, opens for a scheduler's next use.
    pub fn set_closed(&self, masked: &Masked, closed: bool) {
        let mut lists = self.0.lock(masked);
        lists.closed = closed;
        lists.waiting.iter().for_each(|spare| spare.bell.ring());
    }

    /// Keeps the status of a worker that is ending, or that failed to start, for `reuse_status`.
    pub fn keep_status(&self, masked: &Masked, status: Unlisted<Status>) {
        self.0.lock(masked).unused.push_front(status);
    }

    pub fn reuse_status(&self, masked: &Masked) -> Option<&'static Status> {
        self.0.lock(masked).unused.pop_front().map(|status| status.get())
    }
}
