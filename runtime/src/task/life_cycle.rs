//! A thread's life cycle, as one table. Debug builds assert every step.
//!
//! | From     | To       | Made by                                                                          |
//! |----------|----------|----------------------------------------------------------------------------------|
//! | Free     | New      | the spawner, as it takes a task                                                  |
//! | New      | Runnable | the spawner, as it queues a green thread                                         |
//! | New      | Running  | an OS thread, as it adopts the task. It stays so while it waits in the kernel    |
//! | New      | Free     | the spawner, if the kernel refused an OS thread                                  |
//! | Runnable | Runnable | whoever moves it to another queue                                                |
//! | Runnable | Running  | a worker, as it switches to the thread                                           |
//! | Running  | Runnable | its worker, once the thread has yielded or been preempted                        |
//! | Running  | Parked   | its worker, once the thread has left its stack to wait                           |
//! | Parked   | Runnable | whoever ended its wait                                                           |
//! | Running  | Exited   | the thread, after its destructors                                                |
//! | Exited   | Free     | whoever drops the task's last reference                                          |
//!
//! One party at a time has the right to move a task: see `Unlisted`. To everybody else the state is only a hint.

use crate::sys;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Free,
    New,
    Runnable,
    Running,
    Parked,
    Exited,
}

impl State {
    /// The states that a task may be in just before this one.
    fn follows(self) -> &'static [Self] {
        match self {
            Self::Free => &[Self::New, Self::Exited],
            Self::New => &[Self::Free],
            Self::Runnable => &[Self::New, Self::Runnable, Self::Running, Self::Parked],
            Self::Running => &[Self::New, Self::Runnable],
            Self::Parked | Self::Exited => &[Self::Running],
        }
    }
}

/// ORDERING: Relaxed, as the right to change it travels with the task, through a queue's lock or a wait.
pub struct LifeCycle(AtomicU8);

impl LifeCycle {
    pub const fn new() -> Self {
        Self(AtomicU8::new(State::Free as u8))
    }

    #[inline(always)]
    pub fn is(&self, state: State) -> bool {
        self.0.load(Relaxed) == state as u8
    }

    #[inline(always)]
    pub fn advance(&self, to: State) {
        if cfg!(debug_assertions) && !to.follows().iter().any(|&from| self.is(from)) {
            sys::fatal("a thread changes state only as its life-cycle table allows");
        }
        self.0.store(to as u8, Relaxed);
    }
}
