//! The simulator's half that runs on the worker: it gives out turns, moves the clock, and says how the run ended.
//!
//! | When                                                      | The run                                      |
//! |-----------------------------------------------------------|----------------------------------------------|
//! | some thread is runnable                                   | goes on, up to the step limit                |
//! | none is, and the closure is over                          | ends. The clock stopped with the closure     |
//! | none is, and some thread has a deadline                   | goes on from that deadline                   |
//! | none is, and nothing from outside wakes one in real time  | is a deadlock                                |
//!
//! A panic does not end the run, as a thread that was left at that moment might hold a lock of the whole process.
//! For the same reason, those of a livelock go on to the top of their loops. Threads that remain at the end are left as
//! they are. One that is woken later joins the run of that time, or runs
//! unsimulated if there is none.

use super::outcome::FailureKind;
use super::phase::Phase;
use super::record::{Frames, ThreadRecord, Turn, Wake};
use super::run::End;
use super::simulator::{Active, Interruption, Simulator, Thread};
use super::steps::{Step, Steps};
use crate::debug::unwind::Unwinder;
use crate::sched::{self, events::Waker};
use crate::sched::{directed::DirectedCpu, scheduler::Director};
use crate::sys::arch::Registers;
use crate::sys::{self, Instant, Stop};
use crate::task::{Masked, Reason, Task, Unlisted, simulation::VIRTUAL_START};
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, ptr, time::Duration};

/// How long to wait, in real time, for a wake from outside. The short wait comes before each jump of the clock while a
/// thread waits for a socket, and the long one where the wake is likely or the alternative is to declare a deadlock.
const SHORT_PATIENCE: Duration = Duration::from_millis(20);
const LONG_PATIENCE: Duration = Duration::from_secs(2);
/// About how long `sys::doze` takes.
const DOZE: Duration = Duration::from_micros(100);
/// The most turns whose stacks are walked.
const DETAILED_TURNS: usize = 1000;

impl Director for Simulator {
    fn direct(&'static self, masked: &Masked, thread: Unlisted) {
        let cpu = DirectedCpu::of(masked);
        // Between runs, threads take turns unsimulated, until a main thread makes its run active.
        let mut round = cpu.take_all();
        round.push_front(thread);
        while let Some(thread) = round.pop_front() {
            let task = thread.get();
            cpu.run(thread, None);
            if self.state(|state| state.active.is_some()) {
                round.by_ref().for_each(|thread| cpu.put_back(thread));
                self.active(|active, _| _ = active.enrol(task));
                let failure = self.run_to_the_end(cpu);
                self.finish(cpu, failure);
            }
        }
    }
}

impl Simulator {
    fn run_to_the_end(&'static self, cpu: DirectedCpu<'_>) -> Option<FailureKind> {
        self.take_ready(cpu, Waker::Outside);
        loop {
            let (now, is_over) = self.active(|active, _| (active.run.clock.now(), active.closure_panicked.is_some()));
            self.now.set(now);
            cpu.wake_due(now);
            self.take_ready(cpu, Waker::Timer);
            if self.active(|active, _| active.run.steps_taken > active.options.max_steps) {
                return Some(FailureKind::Livelock);
            } else if let Some(thread) = self.active(|active, _| active.run.choose()) {
                self.take_turn(cpu, thread);
            } else if is_over {
                if !self.await_stragglers(cpu) {
                    return None;
                }
            } else if !self.await_outside(cpu) {
                match cpu.earliest_deadline() {
                    Instant::NEVER => return Some(FailureKind::Deadlock),
                    deadline => self.active(|active, _| active.run.clock.jump_to(deadline)),
                }
            }
        }
    }

    /// Runs the threads of a livelock on to where they can be left, off the record. One that is spawned meanwhile never
    /// starts.
    fn settle(&'static self, cpu: DirectedCpu<'_>, mut active: Active) -> Active {
        let record = mem::take(&mut active.record);
        active.options.detailed = false;
        active.run.stop_preempting();
        active.threads.iter_mut().for_each(|thread| thread.phase = Phase::SETTLING);
        self.state(|state| state.active = Some(active));
        while let Some(thread) = self.active(|active, _| active.run.choose()) {
            if self.active(|active, _| matches!(active.threads[thread].phase, Phase::Settling { .. })) {
                self.take_turn(cpu, thread);
            }
        }
        let active = self.state(|state| state.active.take());
        Active { record, ..active.unwrap_or_else(|| sys::fatal("only the director ends a run")) }
    }

    fn take_turn(&'static self, cpu: DirectedCpu<'_>, number: usize) {
        let (task, steps_before) = self.active(|active, _| (active.threads[number].task, active.run.steps_taken));
        let (end, registers) = loop {
            self.turns.fetch_add(1, Relaxed);
            let ready = self.active(|active, _| active.threads[number].ready.take());
            let stop = cpu.run(ready.unwrap_or_else(|| sys::fatal("only a runnable thread is chosen")), Some(self));
            self.take_ready(cpu, Waker::Thread(number as u64));
            if stop == Stop::Parked && self.await_outside_lock(cpu, number) {
                continue;
            }
            if let Some(ended) = self.active(|active, steps| active.end_of(task, stop, steps)) {
                break ended;
            }
        };
        let wants_frames =
            self.active(|active, _| active.options.detailed && active.record.turns.len() < DETAILED_TURNS);
        let frames =
            if wants_frames && !matches!(end, End::Exited) { self.walk(task, registers) } else { Frames::new() };
        self.active(|active, _| {
            let (at, steps) = (self.now.get().since(VIRTUAL_START), active.run.steps_taken - steps_before);
            active.record.turns.push(Turn { thread: number, at, steps, end, frames });
            active.threads[number].stopped = Some((end, registers));
            active.record.outside.socket |= matches!(end, End::Parked(Some(Reason::Socket)));
            active.record.outside.static_lock |= self.static_word_awaited_by(&active.threads[number]).is_some();
            let deadline = active.closure_panicked.is_none().then(|| cpu.earliest_deadline());
            active.run.end_turn(end, active.threads[number].ready.is_some(), deadline);
        });
    }

    /// Empties the run queue into the run.
    fn take_ready(&self, cpu: DirectedCpu<'_>, by: Waker) {
        for ready in cpu.take_all() {
            let task = ready.get();
            if let Some(spawner) = self.active(|active, _| active.admit(ready, by)) {
                let frames = self.walk(spawner, None);
                self.active(|active, _| {
                    active.number_of(task).map(|new| active.record.threads[new].spawned_at = frames)
                });
            }
        }
    }

    /// The address of the word that `thread` waits on, if that is in a static, which any thread of the process can name.
    fn static_word_awaited_by(&self, thread: &Thread) -> Option<usize> {
        let note = thread.task.activity.note().filter(|_| matches!(thread.stopped, Some((End::Parked(_), _))))?;
        Some(note.object as usize).filter(|word| self.program.contains(word))
    }

    /// No thread is runnable. Waits a while, if a wake might come from outside, and says whether one did.
    fn await_outside(&self, cpu: DirectedCpu<'_>) -> bool {
        let is_deadlock = cpu.earliest_deadline() == Instant::NEVER;
        let patience = self.active(|active, _| {
            let is_exposed = active.record.outside.escaped
                || active
                    .threads
                    .iter()
                    .any(|thread| matches!(thread.stopped, Some((End::Parked(Some(Reason::Socket)), _))));
            let awaits_static = active.threads.iter().any(|thread| self.static_word_awaited_by(thread).is_some());
            match (is_exposed, is_deadlock) {
                (_, true) if awaits_static => LONG_PATIENCE,
                (true, true) => LONG_PATIENCE,
                (true, false) => SHORT_PATIENCE,
                (false, true) => active.options.patience,
                (false, false) => Duration::ZERO,
            }
        });
        let is_woken = |active: &Active| active.threads.iter().any(|thread| thread.ready.is_some());
        let woken = self.doze_until(cpu, patience, Waker::Outside, is_woken);
        self.active(|active, _| active.record.outside.woken_from_outside |= woken);
        woken
    }

    /// The running thread has parked. If that was for a static lock that is held outside the run, this waits for it, so
    /// that the turn goes on as if the lock had been free.
    fn await_outside_lock(&self, cpu: DirectedCpu<'_>, number: usize) -> bool {
        let is_held_outside = self.active(|active, steps| {
            let word = active.threads[number].task.activity.note().map_or(0, |note| note.object as usize);
            let is_alive = |other: usize| !matches!(active.threads[other].stopped, Some((End::Exited, _)));
            let users = (0..active.threads.len()).filter(|&other| is_alive(other) && steps.has_written(other, word));
            // Any other thread of ours that has used the lock may be its holder. None stops with the lock for ending.
            Some(word) == self.ending_lock.get().filter(|&lock| lock != 0)
                || self.program.contains(&word) && users.eq([number])
        });
        let is_woken = |active: &Active| active.threads[number].ready.is_some();
        is_held_outside && self.doze_until(cpu, LONG_PATIENCE, Waker::Thread(number as u64), is_woken)
    }

    /// The closure is over. Waits for the threads that want a static lock, or they would end in some later run.
    fn await_stragglers(&self, cpu: DirectedCpu<'_>) -> bool {
        let any = self.active(|active, steps| {
            let mut words = active.threads.iter().map(|thread| self.static_word_awaited_by(thread)).enumerate();
            words.any(|(number, word)| word.is_some_and(|word| steps.has_written(number, word)))
        });
        let is_woken = |active: &Active| active.threads.iter().any(|thread| thread.ready.is_some());
        any && self.doze_until(cpu, LONG_PATIENCE, Waker::Outside, is_woken)
    }

    /// Takes in the threads that are woken meanwhile. False if `patience` runs out first.
    fn doze_until(&self, cpu: DirectedCpu<'_>, patience: Duration, by: Waker, done: impl Fn(&Active) -> bool) -> bool {
        // Counted in dozes, as a process that is stopped meanwhile has not waited.
        (0..patience.as_micros() / DOZE.as_micros()).any(|_| {
            sys::doze();
            self.turns.fetch_add(1, Relaxed);
            cpu.wake_due(self.now.get());
            self.take_ready(cpu, by);
            self.active(|active, _| done(active))
        })
    }

    /// The stack of a thread that has stopped. `registers` are its own if it was being traced.
    fn walk(&self, task: &Task, registers: Option<Registers>) -> Frames {
        let (registers, mut frames) = (registers.unwrap_or_else(|| task.activity.registers()), Frames::new());
        self.state(|state| state.unwinder.get_or_insert_with(Unwinder::new).walk(registers, false, &mut frames));
        frames
    }

    /// Completes the record, lets go of the threads, and has the explorer go on.
    fn finish(&'static self, cpu: DirectedCpu<'_>, stuck: Option<FailureKind>) {
        let Some(mut active) = self.state(|state| state.active.take()) else { return };
        let failure = active.judge(stuck);
        for (thread, record) in active.threads.iter().zip(&mut active.record.threads) {
            if failure.is_some() {
                // SAFETY: the run holds a reference to the task.
                record.name = unsafe { thread.task.name() }.map(String::from);
            }
            let left =
                thread.stopped.filter(|(end, _)| failure == stuck && stuck.is_some() && !matches!(end, End::Exited));
            record.stuck = left.map(|(end, registers)| (end, self.walk(thread.task, registers)));
        }
        (active.record.failure, active.record.preempted_at) = (failure, mem::take(&mut active.run.preempted_at));
        if stuck == Some(FailureKind::Livelock) && self.is_traced() {
            active = self.settle(cpu, active);
        }
        for thread in active.threads {
            cpu.cancel_deadline(thread.task);
            // SAFETY: this is the reference that `enrol` took.
            unsafe { sched::release(thread.task) };
        }
        self.state(|state| state.finished = Some(active.record));
        active.explorer.1.into_iter().for_each(|explorer| cpu.put_back(explorer));
    }
}

impl Active {
    fn number_of(&self, task: &Task) -> Option<usize> {
        self.threads.iter().rposition(|thread| ptr::eq(thread.task, task))
    }

    /// Makes a runnable thread part of the run.
    fn enrol(&mut self, task: &'static Task) -> usize {
        task.retain();
        let (phase, is_overlooked, lent_from) = (Phase::Stepping, false, usize::MAX);
        self.threads.push(Thread {
            task,
            ready: None,
            phase,
            is_overlooked,
            stack_pointer: 0,
            lent_from,
            stopped: None,
        });
        self.record.threads.push(ThreadRecord::default());
        self.run.add_thread();
        self.threads.len() - 1
    }

    /// Takes a thread from the run queue. If it is new, and the run is detailed, returns its spawner.
    fn admit(&mut self, ready: Unlisted, by: Waker) -> Option<&'static Task> {
        let task = ready.get();
        if ptr::eq(task, self.explorer.0) {
            self.explorer.1 = Some(ready);
            return None;
        }
        let known = self.number_of(task);
        let thread = known.unwrap_or_else(|| self.enrol(task));
        self.threads[thread].ready = Some(ready);
        let waker = if let Waker::Thread(waker) = by { Some(waker as usize) } else { None };
        if waker == Some(thread) {
            // It has only stopped, and `Run::end_turn` deals with that.
            return None;
        }
        self.run.make_runnable(thread);
        if self.options.detailed {
            self.record.wakes.push(Wake { turn: self.record.turns.len(), thread, by });
        }
        // ORDERING: Relaxed, as only this worker gives a thread its stack.
        self.record.outside.earlier_thread |= known.is_none() && !task.stack.load(Relaxed).is_null();
        let spawner = &mut self.threads[waker.filter(|_| known.is_none())?];
        spawner.lent_from = spawner.lent_from.min(spawner.stack_pointer);
        self.options.detailed.then_some(spawner.task)
    }

    /// Whether a stop of the running thread ends its turn. If so, how, and where if it was being traced.
    fn end_of(&mut self, task: &Task, stop: Stop, steps: &mut Steps) -> Option<(End, Option<Registers>)> {
        let end = match (stop, self.interruption.take()) {
            (Stop::Exited, _) => End::Exited,
            (Stop::Parked, _) => End::Parked(task.activity.reason()),
            (Stop::Yielded, _) => self.run.step(steps, Step::Yield).unwrap_or(End::Yielded),
            (Stop::Preempted, Some(Interruption::Step(end, registers))) => return Some((end, Some(registers))),
            (Stop::Preempted, Some(Interruption::Wake)) => self.run.step(steps, Step::Wake)?,
            (Stop::Preempted, None) => {
                self.record.outside.real_tick = true;
                self.run.tick()
            }
        };
        Some((end, None))
    }

    /// Says how the run failed, if it did. A panic comes before what it led to, and its turn is the record's last.
    fn judge(&mut self, stuck: Option<FailureKind>) -> Option<FailureKind> {
        let panics = &self.record.panics;
        let of_another = panics.iter().position(|panic| panic.thread != 0 && !self.options.allow_panics);
        let closure_panicked = self.closure_panicked == Some(true);
        let of_closure = panics.iter().rposition(|panic| panic.thread == 0 && closure_panicked);
        let Some(fatal) = of_another.into_iter().chain(of_closure).min() else {
            return if closure_panicked { Some(FailureKind::Panic) } else { stuck };
        };
        self.record.turns.truncate(panics[fatal].turn + 1);
        self.record.panics.truncate(fatal + 1);
        Some(FailureKind::Panic)
    }
}
