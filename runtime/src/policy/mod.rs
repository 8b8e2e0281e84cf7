//! What the scheduler decides, as pure functions of plain data and a time. `sched` carries the decisions out.
//!
//! The policy makes five promises, which `tests` checks in simulated time.
//!
//! | Promise                                                                    | Kept by                 |
//! |----------------------------------------------------------------------------|-------------------------|
//! | 1. A thread that uses less than its share of CPU runs soon after it wakes  | `account`, `meter`      |
//! | 2. Every runnable thread runs within a bounded number of rounds            | `lanes`, `shares`       |
//! | 3. A higher priority runs first, unless all of its threads are yielding    | `shares`, `steal`       |
//! | 4. The cost of queuing and picking does not grow with the queue            | `lanes`                 |
//! | 5. Threads that block in the kernel get spares as fast as they block       | `stall`, `account`      |
//!
//! Every number that they depend on is in `tuning`.

mod account;
mod cause;
mod class;
mod lanes;
mod meter;
mod pace;
mod shares;
pub mod stall;
pub mod steal;
pub mod tuning;

#[cfg(test)]
mod tests;

pub use account::Usage;
pub use cause::Cause;
pub use class::{Class, Classes};
pub use lanes::{Fifo, Lanes, Runnable};
pub use meter::{Ending, Meter, OwnKernelThread};
pub use pace::Pace;
pub use shares::Arrears;
