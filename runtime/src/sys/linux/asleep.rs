//! Where a kernel thread sleeps, as `/proc` tells it. Asking does not disturb the thread.
//!
//! Rejected: a signal, whose handler would see every register, but which ends calls such as `poll` with `EINTR`.

use super::kernel_thread::cpu_time;
use std::{fs, time::Duration};

/// A kernel thread that was asleep a moment ago.
pub struct Asleep {
    /// The number of its system call. A thread that waits for a page has none.
    pub system_call: Option<u32>,
    /// Its program counter and stack pointer. The kernel tells no other register that unwinding needs.
    pub pc: usize,
    pub sp: usize,
    tid: i32,
    cpu_time: Duration,
}

impl Asleep {
    /// `None` if kernel thread `tid` is runnable or has ended, or if `/proc` cannot be read.
    pub fn of(tid: i32) -> Option<Self> {
        let cpu_time = cpu_time(tid);
        // The line is "running", or the call's number (or -1), any arguments, and then the two registers.
        let line = fs::read_to_string(format!("/proc/self/task/{tid}/syscall")).ok()?;
        let mut words = line.split_whitespace();
        let system_call = words.next()?.parse().ok();
        let mut register = || usize::from_str_radix(words.next_back()?.strip_prefix("0x")?, 16).ok();
        Some(Self { system_call, pc: register()?, sp: register()?, tid, cpu_time })
    }

    /// Whether it has slept ever since, so that its stack is as it was.
    pub fn is_still(&self) -> bool {
        Self::of(self.tid).is_some() && cpu_time(self.tid) == self.cpu_time
    }
}
