//! What the scheduler decides, as pure functions of plain data and a time. `sched` carries the decisions out.

mod cause;

pub use cause::Cause;
