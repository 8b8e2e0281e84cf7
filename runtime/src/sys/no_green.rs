//! What stands in for a worker's host and a green thread's stack in a build that has neither.

use super::stop::Stop;

/// No thread has one.
pub enum Host {}

impl Host {
    pub fn announce_hold(&self, _held: bool) {}

    pub fn caller_in_handler(&self) -> bool {
        match *self {}
    }

    pub fn defer_tick_if_unsafe(&self) -> bool {
        match *self {}
    }
}

/// Marks a model's thread as green. Nothing switches to it.
pub struct Stack;

impl Stack {
    pub unsafe fn suspend(&self, _why: Stop) {
        unreachable!("this build cannot switch stacks")
    }
}

pub mod fork {
    /// Such a build does not tell the child of a `fork` from its parent.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Process(pub u64);

    impl Process {
        pub fn current() -> Self {
            Self(1)
        }
    }

    /// Such a build has no workers that a `fork` could leave behind.
    pub fn has_workers() -> bool {
        true
    }
}
