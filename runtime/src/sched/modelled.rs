//! Threads for loom models. loom cannot switch stacks, so each model thread plays its own worker.
//!
//! A finite deadline passes wherever loom can put it. Time moves only then, and only as far as that deadline.
//!
//! The models themselves are in each crate's `tests`.

use super::bell::Bell;
use crate::policy::Cause;
use crate::sys::{self, Instant, MODEL_TIME, Stack};
use crate::task::{
    Context, Current, Masked, Outcome, Owner, State, Task, Unlisted, Wait, Wakeup, local, priorities_in_use,
};
use std::cell::{Cell, RefCell};
use std::ptr;

/// As many as loom has threads.
const TASKS_PER_RUN: usize = loom::MAX_THREADS;
/// The most atomic operations in one run. Only a livelock comes to it.
const LONGEST_RUN: usize = 10_000;

// loom runs a whole model on one OS thread, and must not take any of these for synchronisation.
std::thread_local! {
    /// The tasks of the running model, by index, and how many have been given out.
    static TASKS: RefCell<Vec<&'static Modelled>> = const { RefCell::new(Vec::new()) };
    static IN_USE: Cell<usize> = const { Cell::new(0) };
    /// Whether a thread that is woken from a timed wait finds its deadline past.
    static WAKES_ARE_LATE: Cell<bool> = const { Cell::new(false) };
    static STAGING: Cell<bool> = const { Cell::new(false) };
}

struct Modelled {
    task: Task,
    /// It has left its stack, and nobody has enqueued it.
    parked: Cell<bool>,
    /// Stands for the run queue: it is rung when the thread is enqueued.
    enqueued: Bell,
    /// The thread, while `staged` keeps its deadline from passing.
    held_back: Cell<Option<loom::thread::Thread>>,
}

impl Modelled {
    fn stop_holding_back(&self) {
        self.held_back.take().inspect(|thread| thread.unpark());
    }
}

/// Checks `body` under loom, freeing the tasks of each run. `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub fn check(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = model.max_branches.max(LONGEST_RUN);
    model.check(move || {
        begin_run();
        body();
    });
}

/// As `check`, twice: a thread that is woken from a timed wait first has time to spare, and then has none.
pub fn check_timed(preemptions: usize, body: impl Fn() + Clone + Send + Sync + 'static) {
    check(preemptions, body.clone());
    check(preemptions, move || {
        WAKES_ARE_LATE.set(true);
        body();
    });
}

/// Sets the stage for a race that is too many steps away for loom to find. Call it before spawning anything.
///
/// loom runs `setup` in one order only: there a `yield_now` runs the other threads until they park, and no green
/// thread's deadline passes. Yield only when another thread can run, or loom will yield at the next chance instead.
pub fn staged<T>(setup: impl FnOnce() -> T) -> T {
    loom::stop_exploring();
    STAGING.set(true);
    let stage = setup();
    STAGING.set(false);
    TASKS.with_borrow(|tasks| tasks.iter().for_each(|thread| thread.stop_holding_back()));
    loom::explore();
    stage
}

/// Makes all that threads share before there are any: loom would order the rest after whichever came first.
fn begin_run() {
    let fresh = |index| {
        let (task, parked, held_back) = (Task::new(index), Cell::new(false), Cell::new(None));
        let modelled: &Modelled = Box::leak(Box::new(Modelled { task, parked, enqueued: Bell::default(), held_back }));
        modelled.task.settle().state.advance(State::New);
        modelled
    };
    for old in TASKS.replace((0..TASKS_PER_RUN).map(fresh).collect()) {
        // SAFETY: it was leaked from a box by a run that has ended.
        drop(unsafe { Box::from_raw(ptr::from_ref(old).cast_mut()) });
    }
    IN_USE.set(0);
    WAKES_ARE_LATE.set(false);
    STAGING.set(false);
    MODEL_TIME.set(Instant(0));
    priorities_in_use();
}

/// Makes the calling model thread park as a green thread does, not block as an OS thread does.
pub fn turn_green() {
    local().stack.set(&Stack);
}

/// Spawns a model thread that parks as a green thread does.
pub fn spawn_green<T: 'static>(body: impl FnOnce() -> T + 'static) -> loom::thread::JoinHandle<T> {
    Identity::unused().spawn(body)
}

/// A thread's task, through which a model reads and changes its priority.
#[derive(Clone, Copy)]
pub struct Identity(pub(crate) &'static Task);

impl Identity {
    /// The caller's.
    pub fn current() -> Self {
        Self(calls::current())
    }

    /// One for a thread that is yet to be spawned.
    pub fn unused() -> Self {
        Self(new_task())
    }

    /// Spawns its thread, which parks as a green thread does.
    pub fn spawn<T: 'static>(self, body: impl FnOnce() -> T + 'static) -> loom::thread::JoinHandle<T> {
        loom::thread::spawn(move || {
            turn_green();
            Current::set(Some(self.0));
            body()
        })
    }

    /// The level that it would be scheduled at, loans included. A lower number runs first.
    pub fn level(self) -> u8 {
        self.0.level()
    }

    /// As `Thread::set_priority`.
    pub fn set_base_level(self, level: u8) {
        self.0.set_base_level(&Masked::new(), level);
    }
}

/// A task that belongs to no model thread.
pub(crate) fn new_task() -> &'static Task {
    TASKS.with_borrow(|tasks| &tasks[IN_USE.replace(IN_USE.get() + 1)].task)
}

fn modelled(task: &Task) -> &'static Modelled {
    TASKS.with_borrow(|tasks| tasks[task.owner().index()])
}

/// Stand-ins for the calls that the real scheduler offers.
pub(crate) mod calls {
    use super::*;

    pub fn current() -> &'static Task {
        Current::task().unwrap_or_else(|| {
            let task = super::new_task();
            Current::set(Some(task));
            task
        })
    }

    /// The word that names the calling thread in a lock.
    pub fn current_owner() -> Owner {
        current().owner()
    }

    pub fn own_tasks() -> impl Iterator<Item = &'static Task> {
        (0..).map_while(task_at)
    }

    fn task_at(index: usize) -> Option<&'static Task> {
        (index < super::IN_USE.get()).then(|| super::TASKS.with_borrow(|tasks| &tasks[index].task))
    }

    pub fn find(owner: Owner) -> Option<&'static Task> {
        task_at(owner.index()).filter(|task| task.owner() == owner)
    }

    /// A task lasts until the next run.
    pub unsafe fn release(_: &'static Task) {}

    /// A model thread needs no CPU to start.
    pub fn run_next_if_new(_: &Masked, _: &'static Task) {}

    /// A model records no events.
    pub fn note_contention<P>(_: P, _: P, _: std::time::Duration) {}

    /// A model has one CPU.
    pub fn current_cpu() -> usize {
        0
    }

    /// A model thread is in no run queue.
    pub fn requeue(_: &Masked, _: &'static Task, _: bool) {}

    /// Never, so that locks park at once: a spin adds states and no behaviour.
    pub fn is_running(_: Owner) -> bool {
        false
    }

    /// Lets other threads run.
    pub fn yield_now() {
        loom::thread::yield_now();
    }

    /// A green thread commits as its worker would. A finite deadline then passes, wherever loom can put it.
    pub fn block(masked: &mut Masked, wait: &Wait, deadline: Instant) -> Outcome {
        let is_green = Context::under(masked) == Context::Green;
        let outcome = if is_green { park(masked, wait, deadline) } else { wait.block_in_kernel(deadline) };
        let is_late = super::WAKES_ARE_LATE.get() && !super::STAGING.get();
        if deadline != Instant::NEVER && (is_late || outcome == Outcome::TimedOut) {
            super::MODEL_TIME.set(Instant::now().max(deadline));
        }
        outcome
    }

    fn park(masked: &Masked, wait: &Wait, deadline: Instant) -> Outcome {
        let me = super::modelled(current());
        wait.set_thread(&me.task);
        // SAFETY: we borrow the wait.
        unsafe {
            if Wait::commit(wait) {
                me.parked.set(true);
                if deadline != Instant::NEVER {
                    if super::STAGING.get() {
                        me.held_back.set(Some(loom::thread::current()));
                        loom::thread::park();
                    }
                    Wait::expire(wait).into_iter().for_each(|wakeup| deliver(masked, wakeup, Cause::Notified));
                }
                me.enqueued.wait(Instant::NEVER);
            }
        }
        wait.outcome().expect("a thread ran before its wait had ended")
    }

    /// A model has no signal handlers.
    pub fn deliver_from_anywhere(masked: &Masked, wakeup: Wakeup) {
        deliver(masked, wakeup, Cause::Woken);
    }

    pub fn deliver(masked: &Masked, wakeup: Wakeup, cause: Cause) {
        match wakeup {
            Wakeup::None => {}
            Wakeup::Enqueue(thread) => ready(masked, thread, cause),
            Wakeup::Futex(word) => sys::futex_wake(word),
        }
    }

    pub fn ready(_: &Masked, thread: Unlisted, _: Cause) {
        let thread = super::modelled(thread.get());
        assert!(thread.parked.replace(false), "a thread was enqueued twice, or before it had left its stack");
        thread.enqueued.ring();
        thread.stop_holding_back();
    }
}
