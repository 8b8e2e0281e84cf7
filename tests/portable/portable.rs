//! What must hold on every platform and either engine. `scripts/cross` runs this on the platforms that it emulates.

#[path = "../support/mod.rs"]
mod support;

mod cancel;
mod engine;
#[cfg(all(target_os = "linux", target_env = "gnu", not(target_feature = "crt-static")))]
mod green;
mod locks;
mod sockets;
mod threads;
#[cfg(unix)]
mod unix;

/// Runs `f` on a thread of a new runtime, under the deadline.
fn run(f: impl FnOnce() + Send) {
    support::with_runtime(setpark::Runtime::builder().cpus(2), |runtime| runtime.run(f));
}
