//! Starting threads, keeping them busy, and waiting for them.

use super::{MS, OnDrop};
use setpark::thread::{self, Priority, Scope, ScopedJoinHandle};
use std::hint::{black_box, spin_loop};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

/// Runs `f` in `count` green threads, each with its index, and waits for them.
pub fn fan(count: usize, f: impl Fn(usize) + Sync) {
    let f = &f;
    thread::scope(|scope| (0..count).for_each(|index| _ = scope.spawn(move || f(index))));
}

/// As `fan`, but the odd indexes get OS threads.
pub fn fan_mixed(count: usize, f: impl Fn(usize) + Sync) {
    let f = &f;
    std::thread::scope(|scope| {
        (0..count / 2).for_each(|pair| _ = scope.spawn(move || f(2 * pair + 1)));
        fan(count.div_ceil(2), |pair| f(2 * pair));
    });
}

/// Runs `f(0)` to `f(count - 1)`, each in a thread, and joins them.
pub fn in_threads<T: Send>(count: usize, f: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let f = &f;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || f(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn spawn_at<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    priority: Priority,
    f: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    thread::Builder::new().priority(priority).spawn_scoped(scope, f).unwrap()
}

pub fn compute(steps: usize) {
    (0..steps).for_each(|step| _ = black_box(step));
}

/// Computes for `time`, most of it outside libc.
pub fn compute_for(time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {
        (0..100).for_each(|step| _ = black_box(step));
    }
}

/// Uses `depth` frames of `FRAME` bytes each.
#[inline(never)]
pub fn recurse<const FRAME: usize>(depth: usize) -> usize {
    let mut frame = [1u8; FRAME];
    black_box(&mut frame);
    if depth == 0 { 0 } else { recurse::<FRAME>(depth - 1) + usize::from(black_box(&frame)[0]) }
}

/// Adds one in two steps with `between` in the middle, so that a count is lost unless some lock keeps others out.
pub fn racy_increment(count: &AtomicUsize, between: impl FnOnce()) {
    let seen = count.load(Relaxed);
    between();
    count.store(seen + 1, Relaxed);
}

/// Makes no call, so only a tick can take the CPU.
pub fn spin_until(flag: &AtomicBool) {
    while !flag.load(SeqCst) {
        spin_loop();
    }
}

pub fn yield_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::yield_now();
    }
}

/// Sleeps until `holds`. The deadline fails the test if it never does.
pub fn wait_until(mut holds: impl FnMut() -> bool) {
    while !holds() {
        thread::sleep(MS);
    }
}

/// Under `in_order`, returns once every other thread has parked or ended.
pub fn let_others_park() {
    thread::sleep(2 * MS);
    let priority = thread::current().priority();
    thread::current().set_priority(Priority::Low);
    (0..100).for_each(|_| thread::yield_now());
    thread::current().set_priority(priority);
}

/// Runs `f` beside `count` threads that never give up their CPU.
pub fn beside_spinners<T>(count: usize, f: impl FnOnce() -> T) -> T {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        (0..count).for_each(|_| _ = scope.spawn(|| spin_until(&done)));
        let _stop = OnDrop(|| done.store(true, SeqCst));
        f()
    })
}
