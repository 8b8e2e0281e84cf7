//! The choice of clock for the tick. A build without ticks accepts it too.

/// The clock that measures a time slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Clock {
    /// The time that a CPU spends computing. It never interrupts a blocking system call, but is only as fine as the
    /// kernel's own tick: 1 to 10 ms, and at times several of those on a crowded core.
    Cpu,
    /// Real time, for slices down to 10 µs. A system call that cannot restart, such as `poll`, may fail with `EINTR`.
    ///
    /// A slice under 400 µs may be stretched that far, so that ticks leave the thread time to run. Where a signal costs
    /// more than that, as it can under a tracer, choose a longer slice.
    Wall,
}
