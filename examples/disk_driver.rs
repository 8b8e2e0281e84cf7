//! xv6's disk driver, `ide.c`. A reader queues a buffer and sleeps on it. The disk's interrupt fills the first buffer
//! in the queue and wakes its reader. Here an alarm plays the interrupt.
//!
//! An interrupt runs on top of whatever code has the CPU. If that code holds the queue's lock, the handler spins for a
//! lock that cannot be released until the handler returns. So the lock must mask interrupts while it is held.

mod common;

use common::{broken, compute, fixed, heading, together};
use setpark::sync::SpinLock;
use setpark::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use setpark::sync::classic::{Lock, TestAndSet, sleep, wakeup};
use setpark::{interrupt, thread};
use std::collections::VecDeque;

const READERS: usize = 4;
const READS: u64 = 25;

/// While it is queued, `QUEUE`'s lock guards its fields.
struct Buf {
    block: AtomicU64,
    data: AtomicU64,
    valid: AtomicBool,
}

static BUFS: [Buf; READERS] =
    [const { Buf { block: AtomicU64::new(0), data: AtomicU64::new(0), valid: AtomicBool::new(false) } }; READERS];
static QUEUE: SpinLock<VecDeque<&Buf>> = SpinLock::new(VecDeque::new());

/// What the disk holds.
fn contents_of(block: u64) -> u64 {
    block * block + 1
}

/// xv6's `iderw`.
fn read(buf: &'static Buf, block: u64) -> u64 {
    let mut queue = QUEUE.lock();
    buf.block.store(block, Relaxed);
    buf.valid.store(false, Relaxed);
    queue.push_back(buf);
    while !buf.valid.load(Relaxed) {
        queue = sleep(buf, queue);
    }
    buf.data.load(Relaxed)
}

/// xv6's `ideintr`.
fn on_interrupt() {
    let mut queue = QUEUE.lock();
    if let Some(buf) = queue.pop_front() {
        buf.data.store(contents_of(buf.block.load(Relaxed)), Relaxed);
        buf.valid.store(true, Relaxed);
        wakeup(buf);
    }
}

/// Takes interrupts until `done`. Half of the time it holds the handler's lock, as any caller of the driver might.
fn take_interrupts<Guard>(handler: fn(), lock: impl Fn() -> Guard, done: impl Fn() -> bool) {
    // SAFETY: neither handler allocates, parks or panics. They use only atomics, a SpinLock and `wakeup`.
    let _alarm = unsafe { interrupt::set_alarm(1, handler) };
    while !done() {
        let guard = lock();
        compute();
        drop(guard);
        compute();
    }
}

fn with_a_lock_that_does_not_mask() {
    static LOCK: Lock<TestAndSet, ()> = Lock::new(());
    static INTERRUPTS: AtomicU64 = AtomicU64::new(0);
    static STUCK: AtomicU64 = AtomicU64::new(0);
    let handler = || {
        INTERRUPTS.fetch_add(1, Relaxed);
        // Only the interrupted code can be the holder, so `LOCK.lock()` would spin here for ever.
        if LOCK.try_lock().is_none() {
            STUCK.fetch_add(1, Relaxed);
        }
    };
    take_interrupts(handler, || LOCK.lock(), || INTERRUPTS.load(Relaxed) >= 100);
    let (stuck, interrupts) = (STUCK.load(Relaxed), INTERRUPTS.load(Relaxed));
    broken("TestAndSet: does not mask", stuck > 0, format!("{stuck} of {interrupts} interrupts would spin for ever"));
}

fn with_a_lock_that_masks() {
    let reader = |id: usize| {
        let blocks = (0..READS).map(|n| id as u64 * READS + n);
        blocks.filter(|&block| read(&BUFS[id], block) == contents_of(block)).count()
    };
    // Nobody may allocate under a lock that a handler takes: the handler may have interrupted the allocator.
    QUEUE.lock().reserve(READERS);
    let readers = thread::spawn(move || together(READERS, reader));
    take_interrupts(on_interrupt, || QUEUE.lock(), || readers.is_finished());
    let (good, all) = (readers.join().unwrap().iter().sum::<usize>(), READERS * READS as usize);
    fixed("SpinLock: masks", good == all, format!("{good} of {all} blocks read, each by an interrupt"));
}

fn main() {
    common::start("A disk driver shares its queue with an interrupt handler, so its spin lock must mask.");
    common::run(common::all_cpus(), || {
        heading("Interrupts arrive while the queue's lock is in use");
        with_a_lock_that_does_not_mask();
        with_a_lock_that_masks();
    });
}
