//! loom models of the locks. loom's cell inside each reports any access that it fails to order, and a waiter that is
//! never woken is a deadlock, which loom reports too. `scripts/loom` runs them.
#![cfg(loom)]

mod barrier;
mod cancel;
mod condvar;
mod deadlock;
mod inheritance;
mod mpsc;
mod mutex;
mod rw_lock;
mod semaphore;

use loom::thread::JoinHandle;
use setpark_runtime::internal::model::spawn_green;
use std::{rc::Rc, time::Duration};

/// Any finite time: loom tries the timeout at every point.
const A_WHILE: Duration = Duration::from_secs(1);

/// The body of a thread that calls `f` with `shared`.
fn with<S: 'static, T>(shared: &Rc<S>, f: impl FnOnce(&S) -> T + 'static) -> impl FnOnce() -> T + 'static {
    let shared = shared.clone();
    move || f(&shared)
}

/// Calls `f` with `shared` in a new green thread.
fn green<S: 'static, T: 'static>(shared: &Rc<S>, f: impl FnOnce(&S) -> T + 'static) -> JoinHandle<T> {
    spawn_green(with(shared, f))
}

/// While staging: wakes the first waiter but takes the lock back, and lets it queue again, by now as starving.
fn starve<G>(guard: G, take_back: impl FnOnce() -> G) -> G {
    drop(guard);
    let guard = take_back();
    loom::thread::yield_now();
    guard
}

fn join_all<T, const N: usize>(threads: [JoinHandle<T>; N]) -> [T; N] {
    threads.map(|thread| thread.join().unwrap())
}
