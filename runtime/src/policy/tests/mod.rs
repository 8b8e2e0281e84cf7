//! The policy's promises, checked in simulated time, and the rules that are small enough to check by hand.

mod lanes;
mod machine;
mod promises;
mod rules;
