//! Spares that retire, against the monitor's orders.

use crate::sched::modelled::check;
use crate::sched::spares::{Order, Seat, Spares, Status};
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
        Rc::new(Self { spares: Spares::new(), seat: Seat::new(), statuses: [Status::new(None), Status::new(None)] })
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
        assert!(crew.spares.dispatch(&masked, |_| Some(Order::Errand(7))), "both spares have retired");
        crew.spares.set_closed(&masked, true);
        let orders: Vec<_> = spares.into_iter().filter_map(|spare| spare.join().unwrap()).collect();
        assert_eq!((orders, crew.spares.count(&masked)), (vec![Order::Errand(7)], 0));
    });
}

#[test]
fn a_worker_either_goes_idle_or_is_replaced_and_retires() {
    check(2, || {
        let (crew, masked) = (Crew::new(), Masked::new());
        crew.seat.occupy(crew.status(0));
        let spare = crew.spare(1);
        let holder = thread::spawn({
            let crew = crew.clone();
            move || {
                let (me, masked) = (crew.status(0), Masked::new());
                let keeps_the_seat = crew.seat.go_idle(me);
                if !keeps_the_seat {
                    crew.spares.join(&masked, me);
                    assert_eq!(crew.spares.await_order(&masked, me), None);
                }
                keeps_the_seat
            }
        });
        assert!(crew.spares.dispatch(&masked, |new| crew.seat.replace(crew.status(0), new).then_some(Order::Hold(0))));
        crew.spares.set_closed(&masked, true);
        let (kept, order) = (holder.join().unwrap(), spare.join().unwrap());
        assert_eq!(order, (!kept).then_some(Order::Hold(0)));
        assert_eq!(crew.seat.is_held_by(crew.status(1)), !kept);
    });
}
