//! A CPU's seat, which says which worker serves that CPU.
//!
//! Invariant: at most one worker holds each seat, and only the holder searches or sleeps for that CPU.
//!
//! | From    | To      | Made by                                                                      |
//! |---------|---------|------------------------------------------------------------------------------|
//! | Vacant  | Busy(a) | `Spares::fill`, for spare a                                                  |
//! | Busy(a) | Idle(a) | worker a, when its queue is empty                                            |
//! | Idle(a) | Busy(a) | worker a, when it has found a thread                                         |
//! | Busy(a) | Vacant  | worker a, when it expects its thread to block; or the monitor, if a is stuck |
//!
//! The queue and timers belong to the CPU and have their own locks, so nothing is handed over with the seat. An
//! unseated worker may go on using them. It notices at its next switch, and becomes a spare.

use super::status::Status;
use crate::sys::atomic::AtomicPtr;
use crate::sys::atomic::Ordering::{Relaxed, SeqCst};
use std::ptr;

#[derive(Clone, Copy)]
pub enum Holder {
    Vacant,
    Idle,
    Busy(&'static Status),
}

/// Null while it is vacant. Otherwise it points at the holder's status, with `IDLE` added to the address or not.
///
/// ORDERING: changes are SeqCst. A worker makes the seat busy and then loads the monitor's `dormant`, while the monitor
/// stores `dormant` and then loads the seat.
pub struct Seat(AtomicPtr<Status>);

const IDLE: usize = 1;

#[inline(always)]
fn busy(worker: &'static Status) -> *mut Status {
    ptr::from_ref(worker).cast_mut()
}

impl Seat {
    pub fn vacant() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// Empties the seat of a scheduler whose workers have ended.
    pub fn reset(&self) {
        self.0.store(ptr::null_mut(), SeqCst);
    }

    pub fn holder(&self) -> Holder {
        match self.0.load(SeqCst) {
            word if word.addr() & IDLE != 0 => Holder::Idle,
            // SAFETY: without `IDLE` the pointer is null or to a status, which is never freed.
            word => unsafe { word.as_ref() }.map_or(Holder::Vacant, Holder::Busy),
        }
    }

    /// Whether `worker` is the busy holder. ORDERING: Relaxed, as a late answer only delays its becoming a spare.
    #[inline(always)]
    pub fn is_held_by(&self, worker: &'static Status) -> bool {
        self.0.load(Relaxed) == busy(worker)
    }

    fn change(&self, from: *mut Status, to: *mut Status) -> bool {
        self.0.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    /// False if another spare was first.
    pub fn take(&self, spare: &'static Status) -> bool {
        self.change(ptr::null_mut(), busy(spare))
    }

    /// False if `worker` has been unseated.
    pub fn go_idle(&self, worker: &'static Status) -> bool {
        self.change(busy(worker), busy(worker).map_addr(|address| address | IDLE))
    }

    /// For the idle holder.
    pub fn get_busy(&self, worker: &'static Status) {
        self.0.swap(busy(worker), SeqCst);
    }

    /// False if `worker` has gone idle, or has been unseated already.
    pub fn vacate(&self, worker: &'static Status) -> bool {
        self.change(busy(worker), ptr::null_mut())
    }
}
