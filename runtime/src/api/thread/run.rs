//! `run`: a thread that takes its caller's place until it ends, usually that of `main`.

use super::spawn::{Builder, expect_spawned};
use crate::api::engine::Engine;
use crate::api::green;
use crate::task::assert_may_park;
use std::panic::resume_unwind;

/// The bytes of stack for a caller whose own has no limit. Only the pages that are touched use memory.
const LARGEST_STACK: usize = 1 << 30;
/// The status with which a panic in `main` ends the process.
const PANIC_STATUS: i32 = 101;

/// Runs `f` in a new thread of `engine`, and waits for it.
#[track_caller]
pub(crate) fn run_on<T: Send>(engine: Engine, f: impl FnOnce() -> T + Send) -> T {
    assert_may_park();
    let mut builder = Builder::new().name("main".into());
    if let Some(size) = larger_stack(engine) {
        builder = builder.stack_size(size);
    }
    let main = move || {
        let _exit = ExitInChild(green::process_number());
        f()
    };
    // SAFETY: `wait` cannot unwind, and returns only once the thread has ended.
    let thread = expect_spawned(unsafe { builder.start(Some(engine), None, main) });
    thread.wait().unwrap_or_else(|panic| resume_unwind(panic))
}

/// The size of the caller's stack, if the runtime's default is smaller and there is address space for it.
fn larger_stack(engine: Engine) -> Option<usize> {
    let size = green::callers_stack_size()?.min(LARGEST_STACK);
    let fits = || !matches!(engine, Engine::Green(green) if green.reserve(Some(size)).is_err());
    (size > engine.stack_size() && fits()).then_some(size)
}

/// Ends the process as the end of `main` would, if this is the child of a `fork` that the closure made. The thread that
/// called `run` does not exist there.
struct ExitInChild(u64);

impl Drop for ExitInChild {
    fn drop(&mut self) {
        if self.0 != green::process_number() {
            std::process::exit(if std::thread::panicking() { PANIC_STATUS } else { 0 });
        }
    }
}
