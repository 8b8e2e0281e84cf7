//! The barrier.

use crate::{green, join_all, with};
use loom::{cell::Cell, thread};
use setpark_runtime::internal::model::check;
use setpark_sync::Barrier;
use std::rc::Rc;

#[test]
fn a_round_has_one_leader_and_shows_each_thread_the_others_writes() {
    fn meet((barrier, cells): &(Barrier, [Cell<u32>; 3]), me: usize) -> u32 {
        cells[me].set(1);
        let leads = barrier.wait().is_leader();
        assert!(cells.iter().all(|cell| cell.get() == 1));
        leads.into()
    }
    check(2, || {
        let shared = Rc::new((Barrier::new(3), [0; 3].map(Cell::new)));
        let others = [green(&shared, |shared| meet(shared, 1)), thread::spawn(with(&shared, |shared| meet(shared, 2)))];
        assert_eq!(meet(&shared, 0) + join_all(others).iter().sum::<u32>(), 1);
    });
}

#[test]
fn a_thread_that_comes_round_again_waits_for_the_next_round() {
    check(4, || {
        let shared = Rc::new((Barrier::new(2), Cell::new(0)));
        let other = green(&shared, |(barrier, turn)| {
            let first = barrier.wait().is_leader();
            turn.set(1);
            [first, barrier.wait().is_leader()]
        });
        let mine = [(); 2].map(|()| shared.0.wait().is_leader());
        assert_eq!(shared.1.get(), 1);
        assert_eq!(other.join().unwrap(), mine.map(|leads| !leads));
    });
}
