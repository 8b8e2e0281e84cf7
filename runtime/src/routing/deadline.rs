//! The absolute times that pthread functions take, as deadlines of ours.

use super::convert::duration;
use crate::sys::Instant;
use libc::{clockid_t, timespec};
use std::time::Duration;

/// When `clock` will reach `time`, unless somebody sets it meanwhile. `None` for a clock or time that glibc refuses.
pub fn on(clock: clockid_t, time: &timespec) -> Option<Instant> {
    // In this order, so that the deadline is never early.
    time_left(clock, time).map(Instant::after)
}

/// The time from now until `clock` reaches `time`, or zero. `None` as for `on`.
pub fn time_left(clock: clockid_t, time: &timespec) -> Option<Duration> {
    if !matches!(clock, libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC) {
        return None;
    }
    let mut now = timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is writable, and both clocks exist.
    unsafe { libc::clock_gettime(clock, &mut now) };
    // Unlike the kernel, glibc accepts a negative time, as one that has passed.
    Some(duration(&timespec { tv_sec: time.tv_sec.max(0), ..*time })?.saturating_sub(duration(&now)?))
}
