//! The tick, and the mask that puts it off.

use crate::support::*;
use setpark::sync::SpinLock;
use setpark::{Clock, Runtime, interrupt, thread};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Runs `f` beside a rival on a lone CPU, on each tick. `f` can ask for a count that rises with each turn that
/// the rival gets. It includes the switches, as on a crowded machine a turn can pass before the rival has done a thing.
fn beside_a_rival(f: impl Fn(&dyn Fn() -> u64) + Sync) {
    for builder in both_ticks(1) {
        let (turns, done) = (AtomicUsize::new(0), AtomicBool::new(false));
        let contest = |runtime: &Runtime| {
            thread::scope(|scope| {
                scope.spawn(|| yield_until(|| (turns.fetch_add(1, Relaxed), done.load(Relaxed)).1));
                let _done = OnDrop(|| done.store(true, Relaxed));
                yield_until(|| turns.load(Relaxed) > 0);
                f(&|| turns.load(Relaxed) as u64 + runtime.metrics().switches);
            })
        };
        with_runtime(builder.max_spares(0), |runtime| runtime.run(|| contest(runtime)));
    }
}

#[test]
fn a_loop_with_no_calls_loses_its_cpu() {
    /// Assembly, since a debug build makes a call even of an atomic load.
    fn spin_until(word: &AtomicUsize, value: usize) {
        // SAFETY: it only reads the word, with an aligned load, which is atomic.
        unsafe { std::arch::asm!("2: cmp [{}], {}", "jne 2b", in(reg) word.as_ptr(), in(reg) value, options(nostack)) };
    }
    for builder in both_ticks(1) {
        with_runtime(builder.max_spares(0), |runtime| {
            let turn = AtomicUsize::new(0);
            let play = |me| {
                for round in 0..3 {
                    spin_until(&turn, 2 * round + me);
                    turn.fetch_add(1, Relaxed);
                }
            };
            runtime.run(|| fan(2, play));
            assert!(runtime.metrics().preemptions >= 4, "{:?}", runtime.metrics());
        });
    }
}

#[test]
fn a_loop_that_lives_in_libc_loses_its_cpu() {
    beside_a_rival(|turns| {
        for busy in [|| _ = std::hint::black_box(vec![0u8; 5000]), || _ = Instant::now()] {
            let before = turns();
            while turns() == before {
                busy();
            }
        }
    });
}

#[test]
fn a_masked_thread_keeps_its_cpu_until_the_last_unmask() {
    beside_a_rival(|turns| {
        let (outer, inner) = (interrupt::disable(), interrupt::disable());
        let before = turns();
        await_ticks(10);
        // Out of order: only the count matters.
        drop(outer);
        assert_eq!((turns(), interrupt::is_disabled()), (before, true));
        drop(inner);
        assert!(turns() > before && !interrupt::is_disabled());
    });
}

#[test]
fn a_spin_locks_holder_keeps_its_cpu_until_it_unlocks() {
    beside_a_rival(|turns| {
        let lock = SpinLock::new(());
        let (guard, before) = (lock.lock(), turns());
        await_ticks(10);
        assert_eq!(turns(), before);
        drop(guard);
        assert!(turns() > before);
    });
}

#[test]
fn a_masked_yield_is_put_off_until_the_unmask() {
    beside_a_rival(|turns| {
        let (mask, before) = (interrupt::disable(), turns());
        thread::yield_now();
        assert_eq!(turns(), before);
        drop(mask);
        assert!(turns() > before);
    });
}

#[test]
fn a_mask_belongs_to_its_thread() {
    everywhere(|_| {
        let mask = interrupt::disable();
        let child = thread::spawn(interrupt::is_disabled);
        drop(mask);
        assert!(!child.join().unwrap());

        panic_of(|| (interrupt::disable(), fail()));
        assert!(!interrupt::is_disabled());
    });
}

#[test]
fn a_thread_that_ends_masked_leaves_nothing_behind() {
    everywhere(|_| {
        for _ in 0..20 {
            let forgetful = || (interrupt::is_disabled(), std::mem::forget(interrupt::disable())).0;
            assert!(!thread::spawn(forgetful).join().unwrap());
        }
    });
}

#[test]
fn a_long_slice_is_not_cut_short() {
    for clock in [Clock::Cpu, Clock::Wall] {
        with_runtime(unhurried().clock(clock), |runtime| {
            runtime.run(|| fan(2, |_| compute(1_000_000)));
            assert_eq!(runtime.metrics().preemptions, 0);
        });
    }
}

/// A tick can cost more than this slice, and must not eat all of the next.
#[test]
fn work_goes_on_under_the_shortest_slices() {
    let plain = || (0..50_000usize).map(std::hint::black_box).sum();
    let masked = || (interrupt::disable(), plain()).1;
    let in_libc = || (0..50_000).map(|step| *std::hint::black_box(Box::new(step))).sum();
    for work in [&plain as &(dyn Fn() -> usize + Sync), &masked, &in_libc] {
        // The worst slice ends just as the thread gets back to its code, and when that is depends on the machine.
        for micros in 10..30 {
            with_runtime(lone_cpu().time_slice(Duration::from_micros(micros)), |runtime| {
                runtime.run(|| fan(2, |_| assert_eq!(work(), 1_249_975_000)));
            });
        }
    }
}

#[test]
fn threads_run_on_every_cpu_at_once() {
    for cpus in cpu_counts() {
        // With no tick and no spare, the threads can all meet only if each has a CPU.
        with_runtime(unhurried().cpus(cpus), |runtime| {
            let arrived = AtomicUsize::new(0);
            let meet = |_| {
                arrived.fetch_add(1, Relaxed);
                while arrived.load(Relaxed) < cpus {
                    std::hint::spin_loop();
                }
            };
            runtime.run(|| fan(cpus, meet));
            assert_eq!(runtime.metrics().preemptions, 0);
        });
    }
}
