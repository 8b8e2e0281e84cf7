//! Green threads, with the names and signatures of [`std::thread`].
//!
//! ```
//! use setpark::thread;
//!
//! let squares: Vec<_> = (0..1000u64).map(|n| thread::spawn(move || n * n)).collect();
//! let sum: u64 = squares.into_iter().map(|handle| handle.join().unwrap()).sum();
//! assert_eq!(sum, 332_833_500);
//! ```
//!
//! Everything here also works from an OS thread. A thread that it spawns joins the default runtime.

mod handle;
mod join;
mod packet;
mod run;
mod scope;
mod spawn;

pub use crate::task::{Priority, ThreadId};
pub use handle::{Thread, current, park, park_timeout};
pub use join::{JoinCancelled, JoinHandle};
pub use scope::{Scope, ScopedJoinHandle, scope};
pub use spawn::{Builder, spawn, spawn_os};
pub use std::thread::{AccessError, LocalKey, Result, available_parallelism, panicking};

pub(crate) use {run::run_on, spawn::spawn_on};

use super::green::run_next_if_new;
use crate::sched;
use crate::sys::Instant;
use crate::task::{Masked, Reason, Wait, assert_may_park, local};
use std::time::Duration;

/// Whether the caller is a green thread, and not an OS thread.
///
/// ```
/// assert!(!setpark::thread::is_green());
/// let runtime = setpark::Runtime::builder().build()?;
/// assert_eq!(runtime.run(setpark::thread::is_green), runtime.is_green());
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use]
pub fn is_green() -> bool {
    local().is_green()
}

/// Lets the other runnable threads of this CPU run first. A masked thread does so at its last unmask.
#[inline(always)]
pub fn yield_now() {
    sched::yield_now();
}

/// Parks the calling thread for at least `time`.
///
/// # Panics
/// If the thread holds a `SpinLock` or the interrupt mask.
#[track_caller]
pub fn sleep(time: Duration) {
    assert_may_park();
    if time.is_zero() {
        return yield_now();
    }
    let _waiting = sched::waiting_for(Reason::Sleep, 0);
    sched::block(&mut Masked::new(), &Wait::new(), Instant::after(time));
}

/// As [`sleep`], in milliseconds.
#[deprecated(note = "use `sleep`")]
#[track_caller]
pub fn sleep_ms(milliseconds: u32) {
    sleep(Duration::from_millis(milliseconds.into()));
}

/// As [`park_timeout`], in milliseconds.
#[deprecated(note = "use `park_timeout`")]
#[track_caller]
pub fn park_timeout_ms(milliseconds: u32) {
    park_timeout(Duration::from_millis(milliseconds.into()));
}
