//! Tracing: running a thread so that an observer hears of each access to memory just before it happens.
//!
//! A traced thread runs a copy of its code, which is made a block at a time as the thread gets there. The copy has the
//! program's own instructions, with a call to the observer before each access that is not to the thread's private
//! part of its stack. The observer may switch threads, so it can preempt at an exact instruction, in every run alike.
//!
//! Invariant: only the program counter ever points into the copy. Registers, the stack and every return address are
//! as they would be without it. So panics unwind as usual, and a thread can leave the copy before any instruction.
//!
//! Rejected: the trap flag, at 9 µs for each instruction; breakpoints, which every thread of the process would meet;
//! and the compiler's coverage hooks, which miss atomics and the code of std.

cfg_if::cfg_if! {
    if #[cfg(all(target_arch = "x86_64", not(setpark_tsan)))] {
        mod callout;
        mod copy;
        mod tracer;
        pub use tracer::Tracer;
    } else {
        mod absent;
        pub use absent::Tracer;
    }
}
mod event;

pub use event::{Access, Action, Event, Observer};
