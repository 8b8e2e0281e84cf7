//! What stands in for `green` on a target that has no green threads. No `Green` exists, so every engine is `Engine::Os`.

use super::settings::Checked;
use crate::sched::Metrics;
use crate::task::{Job, Masked, Task, Unlisted};
use std::{env, io, panic::Location, sync::Arc};

/// The bytes of stack that a thread gets at least, and may ask for at most, as on the green engine.
const SMALLEST_STACK: usize = 64 << 10;
const LARGEST_STACK: u64 = 64 << 30;

#[derive(Clone, Copy)]
pub enum Green {}

impl Green {
    /// Says that there are no green threads, which is an error if the environment insists on them.
    pub fn prepare() -> io::Result<bool> {
        match crate::sys::choice("SETPARK_THREADS", ["green", "os"])? {
            Some("green") => Err(unsupported()),
            _ => Ok(false),
        }
    }

    pub fn start(_: Checked) -> io::Result<Self> {
        Err(unsupported())
    }

    pub fn of_caller() -> Option<Self> {
        None
    }

    pub fn has_workers(self) -> bool {
        match self {}
    }

    pub fn stack_size(self) -> usize {
        match self {}
    }

    pub fn reserve(self, _: Option<usize>) -> io::Result<Promise> {
        match self {}
    }

    pub fn metrics(self) -> Metrics {
        match self {}
    }

    pub fn abandon(self) {
        match self {}
    }
}

fn unsupported() -> io::Error {
    let (cpu, system) = (env::consts::ARCH, env::consts::OS);
    let message = format!(
        "SETPARK_THREADS=green, but this build for {cpu} {system} has no green threads, which need x86-64 or aarch64 \
         Linux and a dynamically linked glibc; unset it to run on OS threads"
    );
    io::Error::new(io::ErrorKind::Unsupported, message)
}

pub struct Promise(Green);

impl Promise {
    /// # Safety
    /// None is needed, as there is no promise to call it on.
    pub unsafe fn start(self, _: Unlisted, _: Arc<dyn Job>) {
        match self.0 {}
    }
}

/// The bytes of stack that a thread gets if it asks for `bytes`, or an error if that is absurd.
pub fn round_stack_size(bytes: usize) -> io::Result<usize> {
    bytes.max(SMALLEST_STACK).checked_next_power_of_two().filter(|&bytes| bytes as u64 <= LARGEST_STACK).ok_or_else(
        || {
            let message = format!("a stack size of {bytes} bytes is too large; give stack_size at most 64 GiB");
            io::Error::new(io::ErrorKind::InvalidInput, message)
        },
    )
}

pub fn note_spawn(task: &'static Task, _: Option<&str>, _: &'static Location<'static>) {
    task.activity.begin();
}

pub fn run_next_if_new(_: &Masked, _: &'static Task) {}

/// Names the calling process. It is never 0, and it changes in the child of a `fork`.
pub fn process_number() -> u64 {
    u64::from(std::process::id()) + 1
}

/// std cannot tell, so this is what a main thread usually has on Linux and macOS.
pub fn callers_stack_size() -> Option<usize> {
    Some(8 << 20)
}

/// No thread is ever adopted here.
pub fn without_adoption<T>(spawn: impl FnOnce() -> T) -> T {
    spawn()
}
