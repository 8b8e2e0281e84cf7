//! Popular crates, unmodified, on green threads.

#[path = "../../../tests/support/mod.rs"]
mod support;

mod c_libraries;
mod executors;
mod locks;
mod plugin;
mod thread_locals;

use setpark::thread;

/// Runs `f(0)` to `f(count - 1)`, each in a thread, and joins them.
fn in_threads<T: Send>(count: usize, f: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let f = &f;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || f(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
