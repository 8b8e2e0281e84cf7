//! The timers that interrupt a worker.
//!
//! Every worker has a timer on its own CPU-time clock. That clock stands still while the worker blocks or idles, so
//! the tick never wakes it from a system call. A runtime on the wall clock adds a second timer, which pauses as soon
//! as it finds the worker blocked; the first then covers the thread until the next slice.
//!
//! The wall clock fires once each time that it is set. A library such as Go's runtime may take the signal over, and then
//! no handler would be left to stop a periodic timer from waking every blocked worker.
//!
//! Rejected: retrying a deferred CPU-time tick on the wall clock. It would be sooner, but a thread that went on to
//! call `poll` would see `EINTR`.

use super::calls;
use super::tick_signal::{self, Source};
use crate::sys::arch::syscall;
use crate::sys::clock::{Instant, timespec};
use crate::sys::sanitizer::SHORTEST_SLICE;
use crate::sys::slice_clock::Clock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{ffi::c_int, io, mem, time::Duration};

/// How soon a deferred tick comes again. The kernel rounds this up to its own tick on the CPU-time clock.
const RETRY: Duration = Duration::from_micros(50);

/// A wall-clock slice lasts at least this many calls to set its timer. Getting back to a preempted thread costs about
/// three (10 µs in a virtual machine); in a slice no longer than that, the thread would never reach an instruction.
///
/// Rejected: timing the call once, at the start. It is nearly free while the kernel has an earlier timer to wait for.
const FEWEST_CALLS: u32 = 8;
/// The most that such a call is taken to cost. One that took longer was probably kept off the core.
const DEAREST_CALL: Duration = Duration::from_micros(50);
/// The shortest period at which the wall clock repeats a tick that was not taken. It assumes the dearest calls.
const SHORTEST_REPEAT: Duration = DEAREST_CALL.saturating_mul(FEWEST_CALLS);

/// A POSIX timer that signals the kernel thread that made it.
struct Timer(c_int);

impl Timer {
    fn new(clock: libc::clockid_t, source: Source) -> io::Result<Self> {
        // SAFETY: all zeroes is a valid event.
        let mut event: libc::sigevent = unsafe { mem::zeroed() };
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, tick_signal::number());
        (event.sigev_notify_thread_id, event.sigev_value.sival_ptr) = (calls::kernel_tid(), source as usize as *mut _);
        let mut id: c_int = 0;
        let arguments = [clock as usize, &raw const event as usize, &raw mut id as usize];
        // SAFETY: the event and the id outlive the call.
        calls::check(unsafe { syscall(libc::SYS_timer_create, arguments) }).map(|_| Self(id))
    }

    /// Fires after `first`, then every `period`. A zero `first` stops it.
    fn set(&self, first: Duration, period: Duration) {
        let times = libc::itimerspec { it_value: timespec(first), it_interval: timespec(period) };
        // SAFETY: the timer is ours, and `times` outlives the call.
        unsafe { syscall(libc::SYS_timer_settime, [self.0 as usize, 0, &raw const times as usize, 0]) };
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        // SAFETY: the timer is ours.
        unsafe { syscall(libc::SYS_timer_delete, [self.0 as usize]) };
    }
}

/// One worker's timers. Every method is signal-safe.
pub struct Ticker {
    cpu: Timer,
    wall: Option<Timer>,
    slice: Duration,
    /// What it has lately cost to set `wall`, in nanoseconds.
    /// ORDERING: Relaxed, as only this kernel thread and its handlers use it.
    cost: AtomicU32,
}

impl Ticker {
    /// Starts the CPU-time tick for the calling kernel thread. The wall clock waits for `begin_slice`.
    pub fn new(clock: Clock, slice: Duration) -> io::Result<Self> {
        let slice = slice.max(SHORTEST_SLICE);
        let cpu = Timer::new(libc::CLOCK_THREAD_CPUTIME_ID, Source::CpuTimer)?;
        let wall = (clock == Clock::Wall).then(|| Timer::new(libc::CLOCK_MONOTONIC, Source::WallTimer)).transpose()?;
        cpu.set(slice, slice);
        Ok(Self { cpu, wall, slice, cost: AtomicU32::new(0) })
    }

    /// Starts the wall clock's slice afresh. Taking a tick may cost more than a short slice, and that time must not count
    /// against the next thread.
    pub fn begin_slice(&self) {
        if let Some(wall) = &self.wall {
            self.set_wall(wall, self.slice);
        }
    }

    /// Has the wall clock tick after `first`, or later if the thread could not get back to its code by then.
    fn set_wall(&self, wall: &Timer, first: Duration) {
        let (cost, start) = (Duration::from_nanos(self.cost.load(Relaxed).into()), Instant::now());
        wall.set(first.max(FEWEST_CALLS * cost), Duration::ZERO);
        self.cost.store(Instant::now().since(start).clamp(cost / 2, DEAREST_CALL).subsec_nanos(), Relaxed);
    }

    /// Has the wall clock tick again, because its last tick could not end the slice.
    pub fn repeat(&self) {
        if let Some(wall) = &self.wall {
            self.set_wall(wall, self.slice.max(SHORTEST_REPEAT));
        }
    }

    /// Stops the wall clock until the next `begin_slice`.
    pub fn pause(&self) {
        if let Some(wall) = &self.wall {
            wall.set(Duration::ZERO, Duration::ZERO);
        }
    }

    /// Brings the next tick forward, because this one could not be taken.
    pub fn retry(&self) {
        let soon = RETRY.max(SHORTEST_SLICE).min(self.slice);
        match &self.wall {
            Some(wall) => self.set_wall(wall, soon),
            None => self.cpu.set(soon, self.slice),
        }
    }
}
