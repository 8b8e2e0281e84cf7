//! Groups: scoped threads of which the first to fail cancels the rest.

use crate::support::{MS, message_of, quietly};
use crate::{HOUR, cancelled_in_every_way, on_any_thread, sleep_for_ever};
use setpark::cancel::{self, Cancelled};
use std::panic::resume_unwind;

#[test]
fn values_come_in_the_order_of_spawning() {
    on_any_thread(|| {
        let delays = [3, 0, 2, 1];
        let values = cancel::group(|group| {
            for delay in &delays {
                group.spawn(move || cancel::sleep(*delay * MS).map(|()| delay));
            }
        });
        assert_eq!(values, Ok(delays.iter().collect()));
        assert_eq!(cancel::group::<(), Cancelled>(|_| ()), Ok(vec![]));
    });
}

#[test]
fn the_first_error_cancels_the_group_and_nothing_around_it() {
    on_any_thread(|| {
        let fan_out = || {
            cancel::group(|group| {
                (0..10).for_each(|_| group.spawn(|| sleep_for_ever().map_err(|_| "cancelled")));
                group.spawn(|| Err("first"));
                assert_eq!(sleep_for_ever(), Err(Cancelled));
                group.spawn(|| sleep_for_ever().map_err(|_| "late"));
            })
        };
        assert_eq!(cancel::timeout(HOUR, fan_out), Ok(Err("first")));
    });
}

#[test]
fn a_scope_around_a_group_covers_its_threads() {
    on_any_thread(|| {
        cancelled_in_every_way(|| assert_eq!(cancel::group(|group| group.spawn(sleep_for_ever)), Err(Cancelled)));
    });
}

#[test]
fn a_panic_cancels_the_rest_and_reaches_the_caller() {
    for in_a_thread in [false, true] {
        on_any_thread(|| {
            let fail = || resume_unwind(Box::new("planned"));
            let panic = quietly(|| {
                cancel::group(|group| {
                    group.spawn(sleep_for_ever);
                    if in_a_thread { group.spawn(fail) } else { _ = fail() }
                })
            });
            assert_eq!(message_of(&*panic.unwrap_err()), "planned");
        });
    }
}
