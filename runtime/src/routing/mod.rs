//! Routing: serving the libc calls that other code waits through, so that it parks a thread and not a worker.
//!
//! std, parking_lot and crossbeam wait through `syscall(SYS_futex, ..)`, spin through `sched_yield` and sleep through
//! `nanosleep` or `clock_nanosleep`. We define those four symbols. An unmasked green caller parks or yields; any other
//! goes to the kernel, as it would have. Without the `routing` feature spare workers keep such code correct.
//!
//! The feature also defines `pthread_getattr_np`, so that without it a program has only libc's own symbols.

cfg_if::cfg_if! {
    if #[cfg(feature = "routing")] {
        mod futex;
        // ThreadSanitizer calls the function before it can run instrumented code.
        #[cfg(not(setpark_tsan))]
        mod stack_bounds;
        mod symbols;

        pub use symbols::enable;
    } else {
        pub fn enable() {}
    }
}
