//! The sleeps. A green thread parks for the whole time: neither a signal nor a cancellation cuts it short.

use super::convert::duration;
use super::family::Family;
use crate::sched;
use crate::sys::{Instant, original, route};
use crate::task::{Context, Masked, Reason, Wait};
use libc::{c_int, c_uint, clockid_t, timespec};
use std::time::Duration;

/// Parks until `deadline` if the caller can, and says whether it did.
fn park(deadline: impl FnOnce() -> Option<Instant>) -> bool {
    let may_park = Family::Sleeps.is_on() && Context::of_libc_caller() == Context::Green;
    may_park.then(deadline).flatten().map(park_until).is_some()
}

/// The caller is green and not masked.
pub fn park_until(deadline: Instant) {
    let _waiting = sched::waiting_unplaced(Reason::Sleep, 0);
    sched::block(&mut Masked::new(), &Wait::new(), deadline);
}

// std sleeps through these two. They are strong symbols, so that they also come before ThreadSanitizer's.

original!(
    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int;
);
original!(
    fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int;
);

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
    // SAFETY: the caller vouches for the pointers.
    unsafe {
        if park(|| time.as_ref().and_then(duration).map(Instant::after)) { 0 } else { nanosleep::real(time, left) }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn clock_nanosleep(
    clock: clockid_t,
    flags: c_int,
    time: *const timespec,
    left: *mut timespec,
) -> c_int {
    // Our timers do not follow a clock that can be set, or one that counts CPU time.
    let start = || match (clock, flags) {
        (libc::CLOCK_MONOTONIC | libc::CLOCK_REALTIME, 0) => Some(Instant::now()),
        (libc::CLOCK_MONOTONIC, libc::TIMER_ABSTIME) => Some(Instant(0)),
        _ => None,
    };
    // SAFETY: the caller vouches for the pointers.
    unsafe {
        let parked = park(|| Some(start()?.plus(duration(time.as_ref()?)?)));
        if parked { 0 } else { clock_nanosleep::real(clock, flags, time, left) }
    }
}

route! {
    fn usleep(micros: c_uint) -> c_int {
        let parked = park(|| Some(Instant::after(Duration::from_micros(micros.into()))));
        // SAFETY: the call takes no pointer.
        if parked { 0 } else { unsafe { usleep::real(micros) } }
    }

    fn sleep(seconds: c_uint) -> c_uint {
        let parked = park(|| Some(Instant::after(Duration::from_secs(seconds.into()))));
        // SAFETY: the call takes no pointer.
        if parked { 0 } else { unsafe { sleep::real(seconds) } }
    }
}
