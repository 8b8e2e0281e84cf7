//! The locks of an operating-systems course, running on real preemption.
//!
//! They are here to be read and compared. A program should use [`Mutex`](crate::Mutex). Each is one short file, and
//! mends a fault of one before it:
//!
//! | Lock               | A waiter                  | What it fixes                 | What it still gets wrong        |
//! |--------------------|---------------------------|-------------------------------|---------------------------------|
//! | [`Peterson`]       | spins                     | the race                      | serves only two threads         |
//! | [`TestAndSet`]     | spins, writing            | serves any number             | waiters fight over a cache line |
//! | [`CompareAndSwap`] | spins, reading            | waiters leave the line alone  | a waiter can starve             |
//! | [`Ticket`]         | spins for its number      | first come, first served      | one preempted waiter stops all  |
//! | [`SpinThenYield`]  | gives up its CPU          | no slice is spun away         | a switch for each look; unfair  |
//! | [`Queue`]          | parks                     | no CPU burnt, and fair        | a switch for each hand-over     |
//! | [`Futex`]          | parks                     | no convoy; cheap when free    | unfair; knows no holder         |
//!
//! All but Peterson's implement [`lock_api::RawMutex`], and [`Lock`] puts a value behind any of them:
//!
//! ```
//! use setpark::sync::classic::{Lock, Ticket};
//!
//! let count = Lock::<Ticket, u32>::new(0);
//! setpark::thread::scope(|scope| {
//!     for _ in 0..4 {
//!         scope.spawn(|| *count.lock() += 1);
//!     }
//! });
//! assert_eq!(count.into_inner(), 4);
//! ```
//!
//! None knows its holder. So none is poisoned by a panic, lends priority or reports a deadlock, and a thread that
//! locks one twice waits for ever. None masks interrupts while it is held, so an alarm's handler must not take one.
//!
//! [`sleep`] and [`wakeup`] are xv6's way to wait for a condition.

/// A lock's `INIT`. loom makes its atomics at run time, so the models use `Default` instead.
macro_rules! unlocked {
    ($lock:expr) => {
        setpark_runtime::real_or_modelled!($lock, panic!("under loom, make the lock with `default`"))
    };
}

mod compare_and_swap;
mod futex;
mod peterson;
mod queue;
mod sleep;
mod spin_then_yield;
mod table;
mod test_and_set;
mod ticket;

use setpark_runtime::internal::classic_atomic as atomic;

pub use compare_and_swap::CompareAndSwap;
pub use futex::Futex;
pub use peterson::{Peterson, PetersonGuard, PetersonHandle};
pub use queue::Queue;
pub use sleep::{sleep, wakeup};
pub use spin_then_yield::SpinThenYield;
pub use test_and_set::TestAndSet;
pub use ticket::Ticket;

pub use lock_api;

/// A value of type `T` behind the lock `R`. Its `lock` returns a guard, which unlocks when dropped.
pub type Lock<R, T> = lock_api::Mutex<R, T>;

/// Called by the sleeping locks before they change anything, so that the panic leaves them whole.
fn assert_may_park() {
    assert!(
        !setpark_runtime::interrupt::is_disabled(),
        "a thread may not take a sleeping lock while it holds a SpinLock or the interrupt mask: drop that guard first"
    );
}
