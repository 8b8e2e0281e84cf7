//! What happened in one run, as plain data.

use super::outcome::FailureKind;
use super::plan::Point;
use super::run::End;
use crate::sched::events::Waker;
use std::time::Duration;

/// An address inside each call on a stack, innermost first. It is empty unless the run was asked for detail.
pub type Frames = Vec<usize>;

pub struct Turn {
    pub thread: usize,
    /// The virtual time at which it began.
    pub at: Duration,
    pub steps: u64,
    pub end: End,
    pub frames: Frames,
}

#[derive(Default)]
pub struct ThreadRecord {
    pub name: Option<String>,
    pub spawned_at: Frames,
    /// How and where its last turn ended, if a failing run has left it behind.
    pub stuck: Option<(End, Frames)>,
}

/// A thread has become runnable.
pub struct Wake {
    /// The number of the turn that was running, or about to.
    pub turn: usize,
    pub thread: usize,
    pub by: Waker,
}

pub struct Panic {
    pub turn: usize,
    pub thread: usize,
    pub message: String,
}

/// Things that the seed does not decide, and that this run was seen to depend on.
#[derive(Clone, Copy, Default)]
pub struct Outside {
    pub system_call: Option<&'static str>,
    pub socket: bool,
    /// A thread stopped being traced, which it does to start a kernel thread or a process.
    pub escaped: bool,
    pub woken_from_outside: bool,
    pub static_lock: bool,
    pub earlier_thread: bool,
    pub real_tick: bool,
}

#[derive(Default)]
pub struct Record {
    pub failure: Option<FailureKind>,
    pub preempted_at: Vec<Point>,
    pub threads: Vec<ThreadRecord>,
    pub turns: Vec<Turn>,
    /// Empty unless the run was asked for detail.
    pub wakes: Vec<Wake>,
    pub panics: Vec<Panic>,
    pub outside: Outside,
}

impl Outside {
    /// Why a run may have gone otherwise the second time, the likeliest first.
    pub fn causes(self) -> Vec<String> {
        let system_call = self.system_call.map(|name| format!("it does real I/O (the system call {name})"));
        let seen = [
            (self.socket, "it waits for a real socket or pipe"),
            (self.escaped, "it starts an OS thread or a process, which runs outside the simulation"),
            (self.woken_from_outside, "a thread outside the simulation woke one of its threads"),
            (self.earlier_thread, "it woke a thread that an earlier schedule had left, such as one of a global pool"),
            (self.static_lock, "it waits for a lock in a static, which another test or a stuck thread may hold"),
            (self.real_tick, "a real tick preempted a loop"),
            (
                true,
                "it keeps state from one schedule to the next, in a static or a captured value, or depends on addresses",
            ),
        ];
        system_call
            .into_iter()
            .chain(seen.into_iter().filter(|(seen, _)| *seen).map(|(_, cause)| cause.into()))
            .collect()
    }
}
