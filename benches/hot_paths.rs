//! The cost of setpark's own hot paths: `cargo bench`, or `cargo bench -- mutex` for some.
//!
//! Each runs in a green thread on one CPU, so that it times a path and not the luck of two cores. `benches/peers`
//! has the contended cases, and the comparison with other runtimes.

use divan::{Bencher, black_box, counter::ItemsCount};
use setpark::sync::atomic::{AtomicBool, Ordering::Relaxed};
use setpark::sync::{Condvar, Mutex, RwLock, Semaphore, SpinLock, mpsc};
use setpark::{Runtime, interrupt, park::setpark, thread};
use std::time::Duration;

/// A timeout that is armed and cancelled, but never reached.
const HOUR: Duration = Duration::from_secs(3600);
/// Iterations in a sample. divan would settle for one wherever the first has to start a thread on a cold stack.
const SAMPLE: u32 = 1000;

fn main() {
    Runtime::builder().cpus(1).build().expect("the runtime should start").run(divan::main);
}

/// Times `ours` while a second thread loops on `theirs`. `release` must let that thread's last turn end.
fn with_partner(bencher: Bencher, ours: impl FnMut(), mut theirs: impl FnMut() + Send, release: impl FnOnce()) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                theirs();
            }
        });
        bencher.bench_local(ours);
        done.store(true, Relaxed);
        release();
    });
}

/// Nobody waits, and nothing switches.
mod uncontended {
    use super::*;

    #[divan::bench]
    fn mask() {
        drop(black_box(interrupt::disable()));
    }

    #[divan::bench]
    fn spin_lock(bencher: Bencher) {
        let lock = SpinLock::new(0u64);
        bencher.bench_local(|| *black_box(&lock).lock() += 1);
    }

    #[divan::bench]
    fn mutex(bencher: Bencher) {
        let lock = Mutex::new(0u64);
        bencher.bench_local(|| *black_box(&lock).lock().unwrap() += 1);
    }

    #[divan::bench]
    fn rwlock_read(bencher: Bencher) {
        let lock = RwLock::new(0u64);
        bencher.bench_local(|| *black_box(&lock).read().unwrap());
    }

    #[divan::bench]
    fn rwlock_write(bencher: Bencher) {
        let lock = RwLock::new(0u64);
        bencher.bench_local(|| *black_box(&lock).write().unwrap() += 1);
    }

    #[divan::bench]
    fn semaphore(bencher: Bencher) {
        let semaphore = Semaphore::new(1);
        bencher.bench_local(|| drop(black_box(&semaphore).acquire()));
    }

    #[divan::bench]
    fn channel(bencher: Bencher) {
        let (sender, receiver) = mpsc::sync_channel(1);
        bencher.bench_local(|| (sender.send(black_box(1u64)), receiver.recv()));
    }

    #[divan::bench]
    fn setpark_unpark_park() {
        let (parker, unparker) = setpark();
        unparker.unpark();
        parker.park();
    }
}

/// To another thread and back: two switches.
#[divan::bench_group(sample_size = SAMPLE)]
mod round_trip {
    use super::*;

    #[divan::bench]
    fn yield_now(bencher: Bencher) {
        with_partner(bencher, thread::yield_now, thread::yield_now, || ());
    }

    #[divan::bench]
    fn semaphore(bencher: Bencher) {
        let (ping, pong) = (Semaphore::new(0), Semaphore::new(0));
        with_partner(bencher, || (ping.post(), pong.wait()).1, || (ping.wait(), pong.post()).1, || ping.post());
    }

    #[divan::bench]
    fn semaphore_with_timeout(bencher: Bencher) {
        let (ping, pong) = (Semaphore::new(0), Semaphore::new(0));
        let wait = |semaphore: &Semaphore| assert!(semaphore.wait_timeout(HOUR));
        with_partner(bencher, || (ping.post(), wait(&pong)).1, || (wait(&ping), pong.post()).1, || ping.post());
    }

    /// The same turn-taking for setpark's types and for std's.
    macro_rules! take_turns {
        ($bencher:expr, $turn:expr, $changed:expr) => {{
            let (turn, changed) = ($turn, $changed);
            let give = |to| (*turn.lock().unwrap() = to, changed.notify_one()).1;
            let wait = |me| drop(changed.wait_while(turn.lock().unwrap(), |turn| *turn != me));
            with_partner($bencher, || (give(1), wait(0)).1, || (wait(1), give(0)).1, || give(1));
        }};
    }

    #[divan::bench]
    fn condvar(bencher: Bencher) {
        take_turns!(bencher, Mutex::new(0), Condvar::new());
    }

    /// Through the routed futex.
    #[divan::bench]
    fn condvar_of_std(bencher: Bencher) {
        take_turns!(bencher, std::sync::Mutex::new(0), std::sync::Condvar::new());
    }

    #[divan::bench]
    fn channel(bencher: Bencher) {
        let ((ping, pinged), (pong, ponged)) = (mpsc::sync_channel(1), mpsc::sync_channel(1));
        let ours = || assert_eq!((ping.send(1), ponged.recv()), (Ok(()), Ok(1)));
        with_partner(bencher, ours, move || pong.send(pinged.recv().unwrap()).unwrap(), || _ = ping.send(0));
    }
}

/// A thread's whole life, on a warm stack.
mod spawn {
    use super::*;

    #[divan::bench(sample_size = SAMPLE)]
    fn and_join() {
        thread::spawn(|| ()).join().unwrap();
    }

    #[divan::bench(counter = ItemsCount::new(1000usize))]
    fn a_scope_of_1000() {
        thread::scope(|scope| (0..1000).for_each(|_| _ = scope.spawn(|| ())));
    }
}
