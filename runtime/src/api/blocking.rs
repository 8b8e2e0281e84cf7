//! Telling the runtime that a call will block.

use crate::sched;

/// Calls `f`, which is known to block in the kernel, after giving the caller's CPU to a spare worker.
///
/// Any call may block without this. The runtime then needs about 0.3 ms to notice, and the CPU's other threads wait
/// meanwhile. This costs about 10 µs instead, so use it for a call that usually blocks for longer than that.
///
/// `f` runs on the calling thread, and may borrow, park and panic. Afterwards the thread queues for a CPU again at its
/// next wait or tick. On an OS thread, under the interrupt mask, or with `max_spares(0)`, this only calls `f`.
///
/// ```
/// let file = std::fs::File::open(std::env::current_exe()?)?;
/// let length = setpark::run(|| setpark::blocking(|| file.metadata()))?.len();
/// assert_ne!(length, 0);
/// # Ok::<(), std::io::Error>(())
/// ```
#[inline]
pub fn blocking<T>(f: impl FnOnce() -> T) -> T {
    sched::blocking(f)
}
