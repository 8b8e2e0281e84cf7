//! One thread's data, and the tools that every higher layer uses: the mask, the spin lock and the list.

mod account;
mod activity;
pub mod alarm;
mod context;
mod control_block;
mod current;
mod custody;
pub mod deferred;
mod id;
mod life_cycle;
pub mod list;
mod local;
mod lock_order;
mod mask;
mod priority;
#[cfg(feature = "sim")]
pub mod simulation;
mod spin_lock;
pub mod wait;

cfg_if::cfg_if! {
    if #[cfg(green)] {
        pub mod overflow;
        #[cfg(feature = "sim")]
        pub mod overlooked;
        pub mod preempt;
        pub mod registry;
        pub mod table;
        pub mod trim;
    } else if #[cfg(portable)] {
        pub mod registry;
        pub mod table;
    }
}

pub use account::Account;
pub use activity::{Activity, Note, PHASE_MASK, Phase, Reason, Waiting};
pub use context::{Context, assert_may_park, parked_while_masked};
pub use control_block::{Job, Task, TaskList, Unlisted, Wait, Wakeup};
pub use current::Current;
pub use custody::Custody;
pub use id::{CpuId, LockWord, Owner, SchedulerId, ThreadId, Title};
pub use life_cycle::State;
pub use local::{Local, local};
pub use lock_order::Rank;
pub use mask::{Guard, Masked, announce_hold, disable, is_disabled};
pub use priority::{
    Inheritance, LEVELS, LockWait, NORMAL, Priority, WalkNotes, priorities_in_use, start_using_priorities,
};
pub use spin_lock::{RawSpinLock, SpinLock, SpinLockGuard};
pub use wait::Outcome;
