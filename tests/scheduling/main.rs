//! Who runs when: preemption, fairness, priorities, and the spares that replace a blocked worker.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod fairness;
mod hand_offs;
mod precedence;
mod preemption;
mod priority;
mod stalls;
mod tick;
