//! Spares that retire, against the monitor's orders.

use crate::sched::modelled::check;
use crate::sched::seat::Seat;
use crate::sched::spares::Spares;
use crate::sched::status::{Order, Status};
use crate::task::Masked;
use loom::thread::{self, JoinHandle};
use std::{ptr, rc::Rc};

struct Crew {
    spares: Spares,
    seat: Seat,
    statuses: [Status; 2],
}

impl Crew {
    fn new() -> Rc<Self> {
        Rc::new(Self { spares: Spares::new(), seat: Seat::vacant(), statuses: [Status::new(None), Status::new(None)] })
    }

    fn status(&self, worker: usize) -> &'static Status {
        // SAFETY: only the crew's own seat and list keep the reference, and every user of those holds the crew.
        unsafe { &*ptr::from_ref(&self.statuses[worker]) }
    }

    /// Lists a spare, which waits for one order.
    fn spare(self: &Rc<Self>, worker: usize) -> JoinHandle<Option<Order>> {
        self.spares.join(&Masked::new(), self.status(worker));
        let this = self.clone();
        thread::spawn(move || this.spares.await_order(&Masked::new(), this.status(worker)))
    }
}

#[test]
fn the_last_spare_stays_and_no_order_goes_to_one_that_is_leaving() {
    check(4, || {
        let (crew, masked) = (Crew::new(), Masked::new());
        let spares = [crew.spare(0), crew.spare(1)];
        crew.spares.dispatch(&masked, |_| Some(Order::Errand(7)));
        crew.spares.set_closed(&masked, true);
        let orders: Vec<_> = spares.into_iter().filter_map(|spare| spare.join().unwrap()).collect();
        assert_eq!((orders, crew.spares.count(&masked)), (vec![Order::Errand(7)], 0));
    });
}

#[test]
fn a_worker_either_goes_idle_or_is_unseated() {
    check(2, || {
        let (crew, masked) = (Crew::new(), Masked::new());
        assert!(crew.seat.take(crew.status(0)));
        let spare = crew.spare(1);
        let holder = thread::spawn({
            let crew = crew.clone();
            move || crew.seat.go_idle(crew.status(0))
        });
        if crew.seat.vacate(crew.status(0)) {
            crew.spares.fill(&masked, &crew.seat, 0);
        }
        crew.spares.set_closed(&masked, true);
        let (kept, order) = (holder.join().unwrap(), spare.join().unwrap());
        assert_eq!(order, (!kept).then_some(Order::Hold(0)));
        assert_eq!(crew.seat.is_held_by(crew.status(1)), !kept);
    });
}

#[test]
fn a_seat_that_is_vacated_as_a_spare_arrives_is_filled_once() {
    check(3, || {
        let (crew, masked) = (Crew::new(), Masked::new());
        assert!(crew.seat.take(crew.status(0)));
        let spare = thread::spawn({
            let crew = crew.clone();
            move || {
                let masked = Masked::new();
                crew.spares.join(&masked, crew.status(1));
                crew.spares.fill(&masked, &crew.seat, 0);
                crew.spares.await_order(&masked, crew.status(1))
            }
        });
        assert!(crew.seat.vacate(crew.status(0)));
        crew.spares.fill(&masked, &crew.seat, 0);
        assert_eq!(spare.join().unwrap(), Some(Order::Hold(0)));
        assert!(crew.seat.is_held_by(crew.status(1)) && crew.spares.count(&masked) == 0);
    });
}
