//! Two ways to get waiting wrong: to sleep through the wakeup, and to trust it.
//!
//! Each needs one unlucky order of events. This program stages that order, so it happens on every run.

mod common;

use common::{MS, broken, fixed, heading, yield_until};
use setpark::park::{Parker, Unparker, setpark};
use setpark::sync::{Condvar, Mutex, Semaphore, SpinLock};
use setpark::thread;

/// The guard-flag-queue lock, as in `classic::Queue`, with room for one waiter.
#[derive(Default)]
struct QueueLock {
    guard: SpinLock<State>,
    /// How to wake the waiter. Until it has said that it will park, an unpark finds nobody, and does nothing.
    sleeper: SpinLock<Option<Unparker>>,
}

#[derive(Default)]
struct State {
    flag: bool,
    queued: bool,
}

impl QueueLock {
    /// Calls `gap` between dropping the guard and parking. Returns false if nobody ever woke the caller.
    fn lock(&self, with_setpark: bool, gap: impl FnOnce()) -> bool {
        let mut guard = self.guard.lock();
        if !guard.flag {
            guard.flag = true;
            return true;
        }
        guard.queued = true;
        let early = with_setpark.then(|| self.about_to_park());
        drop(guard);
        gap();
        // A real lock has no timeout, and would sleep here for ever.
        early.unwrap_or_else(|| self.about_to_park()).park_timeout(200 * MS)
    }

    fn about_to_park(&self) -> Parker {
        let (parker, unparker) = setpark();
        *self.sleeper.lock() = Some(unparker);
        parker
    }

    fn unlock(&self) {
        let mut guard = self.guard.lock();
        if !std::mem::take(&mut guard.queued) {
            guard.flag = false;
        } else if let Some(sleeper) = self.sleeper.lock().take() {
            sleeper.unpark();
        }
    }
}

/// Has the holder unlock while the waiter is in the gap, as if a tick had come there. Says whether the waiter woke.
fn unlock_in_the_gap(with_setpark: bool) -> (bool, &'static str) {
    let (lock, in_gap, unlocked) = (QueueLock::default(), Semaphore::new(0), Semaphore::new(0));
    lock.lock(with_setpark, || ());
    let woke = thread::scope(|scope| {
        let waiter = scope.spawn(|| {
            lock.lock(with_setpark, || {
                in_gap.post();
                unlocked.wait();
            })
        });
        in_gap.wait();
        lock.unlock();
        unlocked.post();
        waiter.join().unwrap()
    });
    (woke, if woke { "park returned at once, with the lock" } else { "the waiter sleeps on, and owns the lock" })
}

#[derive(Default)]
struct Buffer {
    items: Vec<&'static str>,
    /// How often a consumer has begun to wait or has finished. The producer goes by this to stage its moves.
    steps: usize,
}

/// Has two consumers wait, and wakes both for each of two items. Says whether each got one.
fn two_consumers(with_while: bool) -> (bool, String) {
    let (buffer, filled) = (Mutex::new(Buffer::default()), Condvar::new());
    let consume = || {
        let mut buffer = buffer.lock().unwrap();
        while buffer.items.is_empty() {
            buffer.steps += 1;
            buffer = filled.wait(buffer).unwrap();
            // A wakeup says that there *was* an item. Another thread may have had the mutex since.
            if !with_while {
                break; // which makes the `while` an `if`
            }
        }
        buffer.steps += 1;
        buffer.items.pop()
    };
    let mut got = thread::scope(|scope| {
        let consumers = [scope.spawn(consume), scope.spawn(consume)];
        for (item, steps) in [("an apple", 2), ("a pear", 4)] {
            yield_until(|| buffer.lock().unwrap().steps >= steps);
            buffer.lock().unwrap().items.push(item);
            filled.notify_all();
        }
        consumers.map(|consumer| consumer.join().unwrap())
    });
    got.sort_by_key(Option::is_none);
    let [first, second] = got.map(|item| item.unwrap_or("an empty buffer"));
    (!got.contains(&None), format!("one found {first}, the other {second}"))
}

fn main() {
    common::start("A wakeup is lost without setpark, and misleads a waiter that does not look again.");
    common::run(common::all_cpus(), || {
        heading("The holder unlocks after the waiter has queued, but before it parks");
        let (right, outcome) = unlock_in_the_gap(false);
        broken("without setpark", !right, outcome);
        let (right, outcome) = unlock_in_the_gap(true);
        fixed("with setpark", right, outcome);

        heading("Two consumers are woken for one item");
        let (right, outcome) = two_consumers(false);
        broken("if empty { wait }", !right, outcome);
        let (right, outcome) = two_consumers(true);
        fixed("while empty { wait }", right, outcome);
    });
}
