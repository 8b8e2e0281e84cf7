//! Monotonic time as one integer, which fits in an atomic and never overflows.

use std::time::Duration;

/// Nanoseconds on `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub u64);

#[cfg(loom)]
std::thread_local!(pub static MODEL_TIME: std::cell::Cell<Instant> = const { std::cell::Cell::new(Instant(0)) });

impl Instant {
    /// The deadline of an untimed wait, and of any that is too far off to count.
    pub const NEVER: Self = Self(u64::MAX);

    /// The present. Signal-safe. Under loom only the model moves time, so that it runs the same way twice.
    #[inline]
    pub fn now() -> Self {
        cfg_select! {
            loom => MODEL_TIME.get(),
            portable => {
                // A second is added because `Instant(0)` means "long ago".
                static START: std::sync::LazyLock<std::time::Instant> = std::sync::LazyLock::new(std::time::Instant::now);
                Self(1_000_000_000).plus(START.elapsed())
            }
            _ => Self(read(libc::CLOCK_MONOTONIC).unwrap_or(0)),
        }
    }

    /// The moment `timeout` from now.
    #[inline]
    pub fn after(timeout: Duration) -> Self {
        Self::now().plus(timeout)
    }

    /// A later moment, or `NEVER`.
    #[inline]
    pub fn plus(self, time: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)))
    }

    /// The time from `earlier` to this moment, or zero.
    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// Whether this deadline has come. `NEVER` costs no look at the clock.
    #[inline]
    pub fn has_passed(self) -> bool {
        self != Self::NEVER && self <= Self::now()
    }
}

/// A clock's nanoseconds. It fails if the clock was that of a thread that has ended.
#[cfg(not(portable))]
#[inline]
pub fn read(clock: libc::clockid_t) -> Option<u64> {
    let mut time = timespec(Duration::ZERO);
    // SAFETY: `time` is writable.
    let result = unsafe { libc::clock_gettime(clock, &mut time) };
    (result == 0).then(|| time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

#[cfg(not(portable))]
pub fn timespec(time: Duration) -> libc::timespec {
    libc::timespec { tv_sec: time.as_secs().min(i64::MAX as u64) as i64, tv_nsec: time.subsec_nanos().into() }
}
