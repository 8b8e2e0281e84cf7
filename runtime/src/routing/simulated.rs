//! The clock and the random numbers of a simulated thread. Any other thread gets libc's.

use crate::sched;
use crate::sys::route;
use crate::task::{local, simulation::VIRTUAL_START};
use libc::{c_int, c_uint, c_void, clockid_t, size_t, ssize_t, timespec, timeval};
use std::{cell::Cell, time::Duration};

/// The time of day when a schedule starts: the beginning of 2025.
const FIRST_DAY: Duration = Duration::from_secs(1_735_689_600);

/// What `clock` says to the caller, if it is simulated. Clocks of CPU time stay real.
fn virtual_time(clock: clockid_t) -> Option<Duration> {
    let simulation = local().simulation.get()?;
    match clock {
        libc::CLOCK_MONOTONIC | libc::CLOCK_MONOTONIC_COARSE | libc::CLOCK_MONOTONIC_RAW | libc::CLOCK_BOOTTIME => {
            Some(Duration::from_nanos(simulation.now().0))
        }
        libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE => Some(FIRST_DAY + simulation.now().since(VIRTUAL_START)),
        _ => None,
    }
}

route! {
    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
        // SAFETY: the caller vouches for the pointer.
        unsafe {
            let Some(now) = virtual_time(clock) else { return clock_gettime::real(clock, time) };
            time.write(timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() });
        }
        0
    }

    fn gettimeofday(time: *mut timeval, zone: *mut c_void) -> c_int {
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            let result = gettimeofday::real(time, zone);
            if let Some(now) = virtual_time(libc::CLOCK_REALTIME).filter(|_| !time.is_null()) {
                time.write(timeval { tv_sec: now.as_secs() as _, tv_usec: now.subsec_micros().into() });
            }
            result
        }
    }

    fn getrandom(buffer: *mut c_void, length: size_t, flags: c_uint) -> ssize_t {
        // SAFETY: the caller vouches for the buffer.
        unsafe { if fill_if_simulated(buffer.cast(), length) { length as ssize_t } else { getrandom::real(buffer, length, flags) } }
    }
}

/// Whether this call of `pthread_getattr_np` is the one that std makes as a thread of a simulator starts.
///
/// If it is answered, std notes the stack's guard in a table under a lock of the whole process. Other explorations would
/// meet ours at that lock, and change its schedule. The runtime reports a green thread's overflow without the table.
pub fn is_start_up_question() -> bool {
    thread_local!(static ASKED: Cell<bool> = const { Cell::new(false) });
    sched::current_scheduler().is_some_and(|scheduler| scheduler.director.get().is_some()) && !ASKED.replace(true)
}

/// Fills a buffer from the schedule's random sequence, if the caller is simulated.
///
/// # Safety
/// The buffer has room for `length` bytes.
pub unsafe fn fill_if_simulated(buffer: *mut u8, length: usize) -> bool {
    let Some(simulation) = local().simulation.get() else { return false };
    let bytes = std::iter::repeat_with(|| simulation.random().to_le_bytes()).flatten();
    // SAFETY: as the caller promised.
    (0..length).zip(bytes).for_each(|(index, byte)| unsafe { buffer.add(index).write(byte) });
    true
}
