//! Routing: serving the libc calls that other code waits through, so that it parks a thread and not a worker.
//!
//! We define those functions ourselves. A green caller that may park does so, and any other gets libc's own function.
//! Without the `routing` feature a program has only libc's symbols, and spare workers keep such code correct.
//!
//! | File           | Defines                                                                  |
//! |----------------|--------------------------------------------------------------------------|
//! | `futex_calls`  | `syscall` and `sched_yield`, under std's, parking_lot's and crossbeam's locks |
//! | `sleeps`       | `nanosleep` and its kin                                                  |
//! | `descriptors/` | `read`, `write`, `accept`, `connect`, `poll` and their kin               |
//! | `blocking`     | calls that only give up their CPU first, such as `getaddrinfo`           |
//! | `c_locks/`     | pthread mutexes, condition variables and rwlocks                         |
//! | `threads/`     | `pthread_create` and its kin, for std's threads                          |
//! | `credentials`  | `setuid`                                                                 |
//! | `signal_stack` | `sigaltstack`                                                            |
//! | `stack_bounds` | `pthread_getattr_np`                                                     |
//!
//! A *family* is a set of functions that `SETPARK_ROUTING_OFF` turns off together. `sleeps`, `descriptors/`,
//! `blocking`, `c_locks/` and `threads/` are one family each. The other files have none, and are always on.
//!
//! To route another function:
//! 1. If it need only give up its CPU, add one line to `blocking!` in `blocking.rs`, and go to step 5.
//! 2. Otherwise write it inside `route!`, in the file of its kin. There `name::real` is libc's own function.
//! 3. Call `name::real` unless its `Family` is on and the caller's `Context` is `Green`. Ask `Context::of_libc_caller`
//!    just before parking, because only that sees a signal handler. Name the wait with `sched::waiting_unplaced`, as
//!    `sleeps.rs` does. For a descriptor, use `Call` instead, and call `name::real` if `Call::begin` returns `None`.
//! 4. Hold nothing with a destructor while an OS thread is in `name::real`, as `pthread_cancel` may unwind it.
//! 5. Add it to its family's row in `docs/compatibility.md`, or for a descriptor to "Routed calls" in
//!    `docs/networking.md`. Test it in `tests/routing`: under `in_order`, a wait that does not park keeps the only CPU.

cfg_if::cfg_if! {
    if #[cfg(feature = "routing")] {
        mod convert;
        mod family;
        mod futex;
        mod futex_calls;
        #[cfg(feature = "sim")]
        mod simulated;
        mod sleeps;

        pub use family::read_environment;
    } else {
        pub fn read_environment() -> Result<(), String> {
            Ok(())
        }
    }
}

// ThreadSanitizer must have these functions to itself. It learns from them what orders two threads, and it calls some
// before it can run instrumented code.
cfg_if::cfg_if! {
    if #[cfg(all(feature = "routing", not(setpark_tsan)))] {
        mod blocking;
        mod c_locks;
        mod credentials;
        mod deadline;
        mod descriptors;
        mod signal_stack;
        mod stack_bounds;
        pub mod threads;

        /// Turns on the families that must first examine libc. It takes the loader's lock, and may be called again.
        pub fn enable() {
            c_locks::enable();
            threads::enable();
        }
    } else {
        pub mod no_threads;

        pub use no_threads as threads;

        pub fn enable() {}
    }
}
