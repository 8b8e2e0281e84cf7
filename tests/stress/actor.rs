//! A thread of a program, and what all its steps are made with.

use crate::dice::Dice;
use crate::program::World;
use setpark::thread::{self, Priority};
use std::cell::Cell;
use std::hint::black_box;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::Relaxed;

pub const PRIORITIES: [Priority; 3] = [Priority::Low, Priority::Normal, Priority::High];

/// Something that an actor does. It checks its own results, and ends whatever the other actors are doing.
#[derive(Clone, Copy)]
pub struct Step {
    pub name: &'static str,
    pub run: fn(&mut Actor),
}

/// Lists functions as steps.
macro_rules! steps {
    ($($run:ident),* $(,)?) => {
        pub const STEPS: &[$crate::actor::Step] = &[$($crate::actor::Step { name: stringify!($run), run: $run }),*];
    };
}
pub(crate) use steps;

pub struct Actor<'w> {
    pub world: &'w World,
    pub dice: Dice,
}

impl<'w> Actor<'w> {
    pub fn fork(&mut self) -> Self {
        Self { world: self.world, dice: Dice(self.dice.word()) }
    }

    /// Runs `f` in `count` new threads, green or OS, and returns their results in order.
    pub fn together<T: Send>(&mut self, count: usize, f: impl Fn(usize, &mut Self) -> T + Sync) -> Vec<T> {
        let (world, f) = (self.world, &f);
        std::thread::scope(|os| {
            thread::scope(|green| {
                let start = |index| -> Box<dyn FnOnce() -> thread::Result<T>> {
                    let mut actor = self.fork();
                    let mut body = move || {
                        if world.mixed_priorities {
                            thread::current().set_priority(actor.dice.pick(&PRIORITIES));
                        }
                        f(index, &mut actor)
                    };
                    if self.dice.below(8) >= world.os_eighths {
                        let handle = green.spawn(body);
                        return Box::new(|| handle.join());
                    }
                    // Some come straight back, or all the threads below an OS thread would be on the default runtime.
                    let returns = self.dice.one_in(4);
                    let handle = os.spawn(move || if returns { world.runtime.run(body) } else { body() });
                    Box::new(|| handle.join())
                };
                let joins: Vec<_> = (0..count).map(start).collect();
                joins.into_iter().map(|join| join().unwrap()).collect()
            })
        })
    }

    /// Calls `f` up to `most` times.
    pub fn repeat(&mut self, most: usize, mut f: impl FnMut(&mut Self)) {
        for _ in 0..self.dice.few(1..=most) {
            f(self);
            self.world.progress.fetch_add(1, Relaxed);
        }
    }

    /// Computes for a moment, which gives a tick somewhere to land.
    pub fn compute(&mut self) {
        (0..self.dice.few(0..=500)).for_each(|round| _ = black_box(round));
    }

    /// Does nothing, computes, yields or sleeps.
    pub fn dawdle(&mut self) {
        match self.dice.below(32) {
            0 => thread::sleep(self.dice.moment()),
            1..=3 => thread::yield_now(),
            4..=16 => self.compute(),
            _ => {}
        }
    }
}

thread_local!(static PANIC_IS_PLANNED: Cell<bool> = const { Cell::new(false) });

/// Makes a failed check end the process there and then, before its thread's absence looks like a hang.
pub fn abort_on_unplanned_panics() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if !PANIC_IS_PLANNED.replace(false) {
            report(info);
            std::process::abort();
        }
    }));
}

/// Lets the calling thread panic once.
pub fn plan_a_panic() {
    PANIC_IS_PLANNED.set(true);
}

/// Calls `f`, which may panic once, and returns the text of that panic as the error.
pub fn may_panic<T>(f: impl FnOnce() -> T) -> Result<T, String> {
    plan_a_panic();
    let result = panic::catch_unwind(AssertUnwindSafe(f));
    PANIC_IS_PLANNED.set(false);
    result.map_err(|panic| crate::support::message_of(&*panic))
}
