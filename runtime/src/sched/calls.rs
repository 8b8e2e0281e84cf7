//! What a thread asks of the scheduler: who am I, let me sleep, wake that one. `model::calls` is loom's stand-in.

use super::events;
use super::idle::Urgency;
use super::lanes::Placement;
use super::record::{Owner, Record, Unlisted};
use super::registry::{self, RecordCache};
use super::run_queue::RunQueue;
use super::scheduler::{Cpu, Scheduler};
use super::wait::{Wait, Wakeup};
use super::worker::Worker;
use crate::activity::Phase;
use crate::interrupt::Masked;
use crate::machine::{arch, clock::Moment, fork, local::local, stack::Stop, sys};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{ffi::c_void, io, ptr};

pub use registry::{find, get as record_at};

/// The calling thread's record.
#[inline]
pub fn current() -> &'static Record {
    // SAFETY: the pointer is null or to a record, which is never freed.
    unsafe { local().record.get().cast::<Record>().as_ref() }.unwrap_or_else(current_slow)
}

/// The word that names the calling thread in a lock.
#[inline]
pub fn current_owner() -> Owner {
    match local().owner.get() {
        0 => current_slow().owner(),
        owner => Owner(owner),
    }
}

#[cold]
fn current_slow() -> &'static Record {
    let record = new_record(1).unwrap_or_else(|_| sys::fatal("out of memory for a thread's record")).record();
    // SAFETY: the record is new, so its one reference is ours and nobody has borrowed its name.
    unsafe {
        adopt(record);
        record.set_name(None);
    }
    record.activity.begin();
    record
}

/// A record with `references` references, for a thread that is about to exist.
#[inline]
pub fn new_record(references: u32) -> io::Result<Unlisted> {
    let masked = Masked::new();
    match Worker::current(&masked) {
        Some(worker) => worker.caches(|caches| caches.records.take(&masked, references)),
        None => RecordCache::for_one().take(&masked, references),
    }
}

/// Makes `record` the calling OS thread's, until it ends.
///
/// # Safety
/// The caller gives up one of the record's references, and no other thread has the record as its own.
pub unsafe fn adopt(record: &'static Record) {
    unsafe extern "C" fn on_exit(record: *mut c_void) {
        local().record.set(ptr::null());
        local().owner.set(0);
        // SAFETY: the key's value is the record, with the reference that `adopt` was given.
        unsafe {
            let record = &*record.cast::<Record>();
            record.running.store(false, Relaxed);
            release(record);
        }
    }
    // A pthread key, since its destructor runs after those of thread-locals, which may still take locks. It is made
    // without a lock, as the caller may be inside one of ours.
    static KEY: AtomicU64 = AtomicU64::new(u64::MAX);
    record.running.store(true, Relaxed);
    local().record.set(ptr::from_ref(record).cast());
    local().owner.set(record.owner().0);
    // ORDERING: Relaxed, as libc synchronises its own table of keys.
    // SAFETY: `on_exit` expects a record. If libc has no key or memory to spare, the record is only leaked.
    unsafe {
        let mut key = 0;
        if KEY.load(Relaxed) == u64::MAX
            && libc::pthread_key_create(&mut key, Some(on_exit)) == 0
            && KEY.compare_exchange(u64::MAX, key.into(), Relaxed, Relaxed).is_err()
        {
            libc::pthread_key_delete(key);
        }
        libc::pthread_setspecific(KEY.load(Relaxed) as libc::pthread_key_t, ptr::from_ref(record).cast());
    }
}

/// Drops one of a record's references.
///
/// # Safety
/// The caller has one, and stops using it.
#[inline]
pub unsafe fn release(record: &'static Record) {
    // SAFETY: as the caller promised.
    let Some(free) = (unsafe { record.unretain() }) else { return };
    let masked = Masked::new();
    match Worker::current(&masked) {
        Some(worker) => worker.caches(|caches| caches.records.put(&masked, free)),
        None => {
            let mut cache = RecordCache::for_one();
            cache.put(&masked, free);
            cache.give_back(&masked, 1);
        }
    }
}

/// Whether the thread that `owner` names was on a CPU a moment ago.
#[inline]
pub fn is_running(owner: Owner) -> bool {
    // ORDERING: Relaxed, as this only decides whether to spin.
    registry::find(owner).is_some_and(|record| record.running.load(Relaxed))
}

/// The index of the CPU that the caller was on a moment ago. An OS thread gets a number of its own.
#[inline]
pub fn current_cpu() -> usize {
    let thread = current();
    Cpu::of(thread).map_or_else(|| thread.owner().index(), |cpu| cpu.index)
}

/// The scheduler that the caller is a green thread of.
#[inline]
pub fn current_scheduler() -> Option<&'static Scheduler> {
    local().is_green().then(|| Cpu::of(current()).map(Cpu::scheduler)).flatten()
}

/// Whether the caller is a green thread, and not the copy of one in the child of a `fork`.
#[inline(always)]
fn can_switch(masked: &Masked) -> bool {
    masked.local().is_green() && fork::has_workers()
}

/// Sleeps until `wait` ends or `deadline` passes, and says whether it was woken.
///
/// A green thread parks if `masked` is its only mask. Any other caller blocks its kernel thread.
#[inline]
pub fn block(masked: &mut Masked, wait: &Wait, deadline: Moment) -> bool {
    if !can_switch(masked) || !masked.is_outermost() {
        return block_in_kernel(masked, wait, deadline);
    }
    if deadline != Moment::NEVER {
        return block_timed(masked, wait, deadline);
    }
    park(masked, wait)
}

#[inline(never)]
fn block_in_kernel(masked: &Masked, wait: &Wait, deadline: Moment) -> bool {
    match masked.activity() {
        Some(activity) => activity.stopped(Phase::Blocked, arch::registers(), || wait.block_in_kernel(deadline)),
        None => wait.block_in_kernel(deadline),
    }
}

#[inline(always)]
fn park(masked: &mut Masked, wait: &Wait) -> bool {
    loop {
        if let Some(woken) = wait.outcome() {
            return woken;
        }
        let thread = current();
        wait.set_thread(thread);
        thread.wait.set(wait);
        masked.suspend(Stop::Parked);
    }
}

fn block_timed(masked: &mut Masked, wait: &Wait, deadline: Moment) -> bool {
    let (thread, Some(worker)) = (current(), Worker::current(masked)) else {
        sys::fatal("a green thread has a worker")
    };
    let cpu = worker.cpu.get();
    // SAFETY: a thread has a timer only inside this function, which cancels it unless the wait timed out.
    unsafe { cpu.timers.arm(masked, thread, wait, deadline) };
    if !worker.is_seated() {
        // The holder may be asleep until a later deadline.
        worker.scheduler.idlers.wake(cpu.index);
    }
    let woken = park(masked, wait);
    if !wait.timed_out() {
        // SAFETY: it was armed there above.
        unsafe { cpu.timers.cancel(masked, thread) };
    }
    woken
}

/// Finishes a wake. The caller has been masked since it ended the wait, so that no tick delays the sleeper.
#[inline]
pub fn deliver(masked: &Masked, wakeup: Wakeup, placement: Placement) {
    match wakeup {
        Wakeup::None => {}
        Wakeup::Enqueue(thread) => ready(masked, thread, placement),
        Wakeup::Futex(word) => sys::futex_wake(word),
    }
}

/// As `deliver`, for a caller that may be a signal handler on top of the very guard that queuing needs.
#[inline]
pub fn deliver_from_anywhere(masked: &Masked, wakeup: Wakeup) {
    match wakeup {
        Wakeup::Enqueue(thread) if masked.is_nested() => defer_slow(thread),
        wakeup => deliver(masked, wakeup, Placement::Next),
    }
}

#[cold]
fn defer_slow(thread: Unlisted) {
    let scheduler = Cpu::of(thread.record()).unwrap_or_else(|| sys::fatal("only green threads are queued")).scheduler();
    scheduler.deferred.push(thread);
    scheduler.monitor.ring();
}

/// Makes a parked green thread runnable: on the caller's CPU if they share a runtime, or else on its own last one.
#[inline]
pub fn ready(masked: &Masked, thread: Unlisted, placement: Placement) {
    let last = Cpu::of(thread.record()).unwrap_or_else(|| sys::fatal("only green threads are queued"));
    events::note_wake(masked, thread.record());
    match Worker::current(masked).filter(|worker| ptr::eq(worker.scheduler, last.scheduler())) {
        Some(worker) => worker.enqueue(masked, thread, placement, Urgency::Low),
        None => last.enqueue(masked, thread, Placement::Prompt, Urgency::High),
    }
}

/// Acts on a change to `thread`'s level, which has fallen if `lowered`.
pub fn requeue(masked: &Masked, thread: &'static Record, lowered: bool) {
    let Some(last) = Cpu::of(thread) else { return };
    let cpus = &last.scheduler().cpus;
    if masked.local().record.get() == ptr::from_ref(thread).cast() {
        if lowered && cpus.iter().any(|cpu| cpu.queue.occupied().top_level() < thread.level()) {
            masked.yield_later();
        }
        return;
    }
    // Under every guard if need be: a push that comes after our look at a queue reads the new level.
    let mut queues = RunQueue::holding(thread).into_iter().chain(cpus.iter().map(|cpu| &cpu.queue));
    if let Some(thread) = queues.find_map(|queue| queue.take(masked, thread)) {
        ready(masked, thread, Placement::Fresh);
    }
}

impl Worker {
    /// Queues a thread for the running one, which gives way if the other has a better level.
    #[inline(always)]
    pub fn enqueue(&self, masked: &Masked, thread: Unlisted, placement: Placement, urgency: Urgency) {
        // SAFETY: the pointer is null or to a record, which is never freed.
        let running = unsafe { masked.local().record.get().cast::<Record>().as_ref() };
        if running.is_some_and(|running| thread.record().level() < running.level()) {
            masked.yield_later();
        }
        // An errand carries on with the threads that its own wake, rather than leave them behind a computation.
        let placement = if self.on_errand.get() { Placement::Prompt } else { placement };
        let cpu = self.cpu.get();
        cpu.queue.push(masked, thread, placement);
        self.scheduler.idlers.notify(cpu.index, urgency);
    }
}

/// Lets other threads run. A masked green thread does so at its last unmask.
///
/// A switch leaves the CPU's return predictor one frame out, so a return from here would cost two mispredictions.
#[inline(always)]
pub fn yield_now() {
    let mut masked = Masked::new();
    if !can_switch(&masked) {
        sys::yield_core();
    } else if masked.is_outermost() {
        masked.suspend(Stop::Yielded);
    } else {
        masked.yield_later();
    }
}
