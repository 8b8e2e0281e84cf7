//! Setting a thread's alarm: xv6's `sigalarm`. `task::mask` rings it.

use crate::policy::tuning::DEFAULT_SLICE;
use crate::sched;
use crate::sys::Clock;
use crate::sys::tick::Ticker;
use crate::task::alarm::AlarmState;
use crate::task::{local, preempt};
use std::sync::atomic::{Ordering::Relaxed, Ordering::SeqCst, compiler_fence};
use std::{fmt, ptr};

/// Calls `handler` once every `ticks` ticks of the calling thread's own CPU time, until the result is dropped.
///
/// The handler is an interrupt. It runs on this thread, wherever that happens to be, and masked: so it never nests, and
/// the mask or a `SpinLock` holds it off until the last unmask. A tick comes once a time slice, though under the mask
/// no more than every 400 µs. An OS thread's come every 2 ms, or at the kernel's own tick if that is slower.
///
/// ```
/// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
///
/// let rung = AtomicU32::new(0);
/// setpark::run(|| {
///     // SAFETY: the handler only touches an atomic, and the alarm is dropped before that is.
///     let _alarm = unsafe { setpark::interrupt::set_alarm(2, || _ = rung.fetch_add(1, Relaxed)) };
///     while rung.load(Relaxed) < 3 {}
/// });
/// ```
///
/// # Safety
/// The handler may find its thread at any instruction, inside the allocator or a `println!` for one. So it does only
/// what a signal handler may, or takes a `SpinLock`, unparks a thread, posts a `Semaphore` or calls `classic::wakeup`.
/// It does not allocate, use thread-locals or wait for any other lock, and no thread allocates under a `SpinLock` that
/// it takes. If it panics, the process aborts.
///
/// The [`Alarm`] is not leaked while the handler borrows anything.
///
/// # Panics
/// If `ticks` is 0, if the thread has an alarm already, or if it is an OS thread and the kernel refuses it a timer.
#[track_caller]
pub unsafe fn set_alarm<'a>(ticks: u32, handler: impl FnMut() + Send + 'a) -> Alarm<'a> {
    assert!(ticks != 0, "an alarm cannot ring every 0 ticks; give set_alarm at least 1");
    assert!(local().alarm.load(Relaxed).is_null(), "this thread has an alarm already; drop that Alarm first");
    // A handler's `SpinLock` needs the thread's task, and making that may allocate.
    sched::current();
    let ticker = (!local().is_green()).then(|| {
        preempt::install();
        Ticker::new(Clock::Cpu, DEFAULT_SLICE)
    });
    let ticker = match ticker.transpose() {
        Ok(ticker) => ticker,
        Err(error) => panic!("no timer for an alarm: {error}; raise the limit on pending signals (ulimit -i)"),
    };
    let state = Box::into_raw(Box::new(AlarmState::new(ticks, Box::new(handler))));
    // ORDERING: Relaxed between compiler fences, as only this thread's signal handler reads the pointer.
    compiler_fence(SeqCst);
    local().alarm.store(state.cast(), Relaxed);
    Alarm { state, _ticker: ticker }
}

/// Keeps an alarm ringing. Made by [`set_alarm`].
#[must_use = "the alarm is cancelled at once if this is dropped"]
pub struct Alarm<'a> {
    state: *mut AlarmState<'a>,
    /// The timer of an OS thread. A green thread gets its ticks from its worker.
    _ticker: Option<Ticker>,
}

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        // ORDERING: as in `set_alarm`.
        local().alarm.store(ptr::null_mut(), Relaxed);
        compiler_fence(SeqCst);
        // SAFETY: it came from a box, and this thread, which made it, has just stopped using it.
        drop(unsafe { Box::from_raw(self.state) });
    }
}

impl fmt::Debug for Alarm<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Alarm").finish_non_exhaustive()
    }
}
