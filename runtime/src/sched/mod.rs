//! The scheduler: which thread runs on which CPU. It carries out what `policy` decides.
//!
//! A *CPU* is a run queue and its timers. A *worker* is a kernel thread that runs green threads; one worker at
//! a time holds each CPU's *seat*. The *monitor* gives the seat of a stuck worker to a *spare*, and the *keeper* makes
//! spares and returns idle stacks to the kernel.
//!
//! Tasks, CPUs, workers' statuses and whole schedulers are reused but never freed. A reference that outlives its
//! thread or runtime therefore still points at something of the right type, and the worst it can cause is a
//! needless wake-up.

pub mod inheritance;
mod metrics;
mod waiting;

pub use metrics::Metrics;
pub use waiting::{waiting_for, waiting_unplaced};

cfg_if::cfg_if! {
    if #[cfg(portable)] {
        mod current;
        mod portable;

        pub use crate::task::table::{find, own_tasks};
        pub use current::*;
        pub use portable::*;
    } else {
        pub mod bell;
        pub mod idle;
        pub mod run_queue;
        pub mod seat;
        pub mod spares;
        pub mod status;
        pub mod timers;
    }
}

cfg_if::cfg_if! {
    if #[cfg(green)] {
        mod bind;
        mod block;
        pub mod census;
        mod cpu;
        mod current;
        #[cfg(feature = "sim")]
        pub mod directed;
        mod errand;
        pub mod events;
        mod keeper;
        pub mod launch;
        mod measure;
        mod monitor;
        pub mod poller;
        pub mod scheduler;
        mod search;
        pub mod spawn;
        mod switch;
        mod wake;
        mod worker;
        mod worker_loop;

        pub use crate::task::table::{find, own_tasks};
        pub use block::{block, blocking, has_spares, keep_pace, yield_now};
        pub use current::*;
        pub use events::note_contention;
        pub use scheduler::current_scheduler;
        pub use spawn::run_next_if_new;
        pub use wake::{defer, deliver, deliver_from_anywhere, ready, requeue};
        use worker::{ring_keepers, with_task_cache};
    } else if #[cfg(loom)] {
        pub mod modelled;

        pub use modelled::calls::*;
    }
}
