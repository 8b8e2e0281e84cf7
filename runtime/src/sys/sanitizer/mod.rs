//! What ThreadSanitizer is told. In any other build all of this is empty and costs nothing.
//!
//! Each green thread is a *fiber*: a thread in TSan's eyes, with its own clock and call stack. But threads that take
//! turns on a CPU really are ordered, by the switch and by the scheduler's guards, and if TSan saw that order it would
//! miss their races. So there are two views, and `SETPARK_TSAN` chooses one:
//!
//! | View                  | A switch        | The runtime's own code          | It finds races in   |
//! |-----------------------|-----------------|---------------------------------|---------------------|
//! | `program`, by default | orders nothing  | is *hidden*                     | programs and locks  |
//! | `scheduler`           | orders the two  | is checked like any other       | the runtime         |
//!
//! TSan sees neither the accesses nor the synchronisation of hidden code. The runtime's kernel threads are hidden, and
//! so is all that runs under the runtime's mask. What a program may rely on is *revealed* again: a spawn, the word of a
//! wait, and all that happens under the guard of a wait queue.
//!
//! Rejected: running masked code on the worker's fiber. A resumed thread would have to acquire from that fiber, and so
//! from every thread that the worker had run.

#[cfg(not(setpark_tsan))]
mod absent;
#[cfg(setpark_tsan)]
mod present;

#[cfg(not(setpark_tsan))]
pub use absent::*;
#[cfg(setpark_tsan)]
pub use present::*;
