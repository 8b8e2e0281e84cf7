//! The sloppy counter: a part for each CPU, moved into a shared total whenever it reaches a threshold.
//!
//! Invariant: the count is the total plus every part. The total changes only under some part's lock, so whoever holds
//! all the locks sees the count at one instant.

use crate::SpinLock;
use setpark_runtime::internal::current_cpu;
use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// Alone in its pair of cache lines, which some CPUs fetch together.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

/// A counter that many CPUs can add to at once without fighting over one word. It wraps at the ends of `i64`.
///
/// ```
/// let requests = setpark::sync::Counter::new(64);
/// setpark::thread::scope(|scope| {
///     for _ in 0..10 {
///         scope.spawn(|| (0..1000).for_each(|_| requests.add(1)));
///     }
/// });
/// assert_eq!(requests.exact(), 10_000);
/// assert!(requests.approximate().abs_diff(10_000) <= requests.max_error());
/// ```
pub struct Counter {
    /// ORDERING: Relaxed, as the parts' locks order it for `exact`.
    total: Padded<AtomicI64>,
    /// A power of two of them. Each has a lock because a spare worker or an OS thread may share it.
    parts: Box<[Padded<SpinLock<i64>>]>,
    threshold: u64,
}

impl Counter {
    /// A counter at zero. A higher `threshold` makes adding cheaper and [`approximate`](Self::approximate) rougher;
    /// with 0 or 1 that is never behind.
    #[must_use]
    pub fn new(threshold: u64) -> Self {
        // Asking the kernel costs tens of microseconds.
        static PARTS: OnceLock<usize> = OnceLock::new();
        let parts = PARTS.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from));
        let parts = (0..parts.next_power_of_two()).map(|_| Padded::default()).collect();
        Self { total: Padded::default(), parts, threshold }
    }

    /// Adds `amount`, which may be negative. It never parks.
    #[inline]
    pub fn add(&self, amount: i64) {
        let mut part = self.parts[current_cpu() & (self.parts.len() - 1)].0.lock();
        *part = part.wrapping_add(amount);
        if part.unsigned_abs() >= self.threshold {
            self.total.0.fetch_add(std::mem::take(&mut *part), Relaxed);
        }
    }

    /// The count to within [`max_error`](Self::max_error), for the price of one load.
    #[inline]
    #[must_use]
    pub fn approximate(&self) -> i64 {
        self.total.0.load(Relaxed)
    }

    /// The count at one instant. Adders wait while it looks at every part.
    #[must_use]
    pub fn exact(&self) -> i64 {
        let parts: Vec<_> = self.parts.iter().map(|part| part.0.lock()).collect();
        parts.iter().fold(self.approximate(), |count, part| count.wrapping_add(**part))
    }

    /// The most by which [`approximate`](Self::approximate) can differ from the count: just under the threshold, for
    /// each core of the machine.
    #[must_use]
    pub fn max_error(&self) -> u64 {
        self.threshold.saturating_sub(1).saturating_mul(self.parts.len() as u64)
    }
}

impl fmt::Debug for Counter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Counter");
        fields.field("approximate", &self.approximate()).field("threshold", &self.threshold).finish_non_exhaustive()
    }
}
