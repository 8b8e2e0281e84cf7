//! What the integration tests share. Everything is exported here, so a test needs only `use crate::support::*`.

// Each test program uses a different part.
#![allow(dead_code, unused_imports)]

mod children;
mod panics;
mod runtimes;
mod threads;

pub use {children::*, panics::*, runtimes::*, threads::*};

// `tests/portable` is also built for platforms that have none of these.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod c;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod kernel;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod library;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod process;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub use {c::*, kernel::*, library::*, process::*};

use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::{thread, time::Duration};

/// Far longer than any test needs on a crowded machine, so only a hang reaches it.
pub const DEADLINE: Duration = Duration::from_secs(120);
pub const SHORT_TICK: Duration = Duration::from_micros(100);
pub const MS: Duration = Duration::from_millis(1);

/// Calls `f`, and aborts the process if it outlasts `DEADLINE`: a hung thread cannot be stopped any other way.
pub fn within_deadline<T>(what: &str, f: impl FnOnce() -> T) -> T {
    let (_running, ended) = mpsc::channel::<()>();
    let message = format!("\n{} hung: {what}\n", thread::current().name().unwrap_or("a test"));
    thread::spawn(move || {
        if ended.recv_timeout(DEADLINE) == Err(RecvTimeoutError::Timeout) {
            // Not `eprintln!`, which the test harness captures.
            let _ = io::stderr().write_all(message.as_bytes());
            std::process::abort();
        }
    });
    f()
}

pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
