//! Lock statistics.

use crate::support::MS;
use crate::{assert_has, at, await_state, isolated};
use setpark::debug::{self, LockSite, State, lock_stats};
use setpark::sync::{Condvar, Mutex};
use setpark::thread;
use std::time::{Duration, Instant};

fn recorded(body: impl FnOnce() + Send) {
    isolated(|| {
        debug::record_lock_stats(true);
        setpark::run(body);
    });
}

fn site(line: u32) -> LockSite {
    let stats = lock_stats();
    stats.sites().iter().find(|site| site.taken_at.line() == line).unwrap_or_else(|| panic!("{stats}")).clone()
}

#[test]
fn the_line_that_waited_comes_first_and_the_line_that_held_has_the_time() {
    recorded(|| {
        let (hot, made) = (Mutex::new(()), line!());
        let cold = Mutex::new(());
        let (take_cold, cold_line) = (|| drop(cold.lock()), line!());
        let (take_hot, waits) = (|| drop(hot.lock()), line!());
        (0..1000).for_each(|_| take_cold());
        let start = Instant::now();
        let (held, holds) = (hot.lock(), line!());
        thread::scope(|scope| {
            (0..3).for_each(|_| _ = await_state(scope.spawn(take_hot).thread().id(), State::Parked));
            thread::sleep(20 * MS);
            drop(held);
        });
        let (elapsed, stats) = (start.elapsed(), lock_stats());

        let worst = &stats.sites()[0];
        assert_eq!((worst.taken_at.line(), worst.made_at.line()), (waits, made));
        assert_eq!((worst.acquisitions, worst.contended), (3, 3));
        assert!(worst.wait >= 60 * MS && !worst.spin.is_zero() && worst.wait + worst.spin <= 3 * elapsed, "{stats}");
        assert!((20 * MS..=elapsed).contains(&site(holds).hold), "{stats}");
        let cold = site(cold_line);
        assert_eq!((cold.acquisitions, cold.contended, cold.spin + cold.wait), (1000, 0, Duration::ZERO));
        let text = stats.to_string();
        let first_row = text.lines().nth(1).unwrap();
        assert_eq!(Vec::from_iter(first_row.split_whitespace().take(2)), ["3", "3"]);
        [waits, made].into_iter().for_each(|line| assert_has(first_row, &at!(line)));
    });
}

#[test]
fn no_acquisition_is_lost_and_none_is_counted_while_off() {
    recorded(|| {
        let lock = Mutex::new(0);
        let (add, line) = (|| *lock.lock().unwrap() += 1, line!());
        thread::scope(|scope| (0..16).for_each(|_| drop(scope.spawn(|| (0..2000).for_each(|_| add())))));
        debug::record_lock_stats(false);
        add();
        assert_eq!(site(line).acquisitions, 32_000);
        debug::reset_lock_stats();
        assert_eq!(lock_stats().sites(), []);
    });
}

#[test]
fn a_timeout_is_contention_and_a_condvar_wait_is_not_a_hold() {
    recorded(|| {
        let lock = Mutex::new(());
        let start = Instant::now();
        let (held, holds) = (lock.lock().unwrap(), line!());
        let (timed, times_out) = (|| assert!(lock.lock_timeout(MS).is_err()), line!());
        thread::scope(|scope| drop(scope.spawn(timed)));
        drop(Condvar::new().wait_timeout(held, 50 * MS));
        assert!(site(holds).hold + 49 * MS <= start.elapsed());
        assert_eq!((site(times_out).acquisitions, site(times_out).contended), (0, 1));
    });
}
