//! Preemption at every instruction.
//!
//! loom cannot see signals and ThreadSanitizer holds them back, so these tests cover that gap directly. Each traces a
//! short protocol with the trap flag. It then runs the protocol once for each instruction of the trace, with a real tick
//! delivered just before that instruction and a rival thread ready to run, and checks the outcome each time.
//!
//! A trace is all that the CPU does meanwhile, so it takes in the scheduler, and any other thread that gets to run.
//! `cargo test --test stepping -- --nocapture` prints what each test covered.

// ThreadSanitizer would hold back the very signals that this is made of.
#![cfg(not(setpark_tsan))]

#[path = "../support/mod.rs"]
mod support;

mod route;
mod sweep;
mod tick;
mod trap;

mod cancel;
mod idling;
mod locks;
mod mask;
mod parking;
mod threads;
