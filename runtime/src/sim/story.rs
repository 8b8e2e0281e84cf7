//! A failing schedule for people: as text with source lines, and as a timeline.

use super::outcome::Story;
use super::record::{Frames, Record, Turn};
use super::run::End;
use super::steps::Step;
use crate::debug::symbols::{Call, calls_at};
use crate::debug::timeline::TraceWriter;
use crate::sched::events::{Event, RanOn, Waker, What};
use crate::sys::{Instant, Stop};
use crate::task::Reason;
use std::{fmt, io, path::Path, time::Duration};

/// A longer schedule is shown as this many turns at its start and its end, and those that end in a preemption.
const SHOWN_AT_EACH_END: usize = 12;

impl Record {
    /// A name is quoted and escaped, so that it cannot pass for a line of the report.
    fn title(&self, thread: usize) -> String {
        self.threads[thread].name.as_ref().map_or_else(|| format!("thread {thread}"), |name| format!("{name:?}"))
    }

    fn write_turns(&self, f: &mut fmt::Formatter<'_>, width: usize) -> fmt::Result {
        let (mut skipped, mut now) = (0, Duration::ZERO);
        for (index, Turn { thread, at, end, frames, .. }) in self.turns.iter().enumerate() {
            let mut panics = self.panics.iter().filter(|panic| panic.turn == index).peekable();
            let at_an_end = index < SHOWN_AT_EACH_END || index + SHOWN_AT_EACH_END >= self.turns.len();
            if !at_an_end && !matches!(end, End::Preempted(_)) && panics.peek().is_none() {
                skipped += 1;
                continue;
            }
            if skipped != 0 {
                writeln!(f, "       ({} more turns)", std::mem::take(&mut skipped))?;
            }
            if std::mem::replace(&mut now, *at) != *at {
                writeln!(f, "       (the clock is at {at:?})")?;
            }
            let (start, mut is_fatal) = (format!("{:>5}  {:width$}", index + 1, self.title(*thread)), false);
            for panic in panics {
                writeln!(f, "{start}  {}", panic.message.replace('\n', &format!("\n{:1$}", "", width + 11)))?;
                is_fatal = index + 1 == self.turns.len() && self.threads.iter().all(|thread| thread.stuck.is_none());
            }
            if !is_fatal {
                writeln!(f, "{start}  {}{}", words_for(*end), place(frames))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = (0..self.threads.len()).map(|thread| self.title(thread).chars().count()).max().unwrap_or(0);
        self.write_turns(f, width)?;
        let threads = || self.threads.iter().enumerate().map(|(number, thread)| (self.title(number), thread));
        if threads().any(|(_, thread)| thread.stuck.is_some()) {
            writeln!(f, "\nIn the end:")?;
        }
        for (title, (end, frames)) in threads().filter_map(|(title, thread)| Some((title, thread.stuck.as_ref()?))) {
            let words = if let End::Parked(_) = end { words_for(*end) } else { "is still running".into() };
            writeln!(f, "       {title:width$}  {words}{}", place(frames))?;
        }
        writeln!(f)?;
        let spawned = threads().filter(|(_, thread)| thread.name.is_none()).take(SHOWN_AT_EACH_END);
        for (title, place) in spawned.map(|(title, thread)| (title, line(&calls(&thread.spawned_at)))) {
            place.map_or(Ok(()), |place| writeln!(f, "{title} was spawned {place}"))?;
        }
        Ok(())
    }
}

fn words_for(end: End) -> String {
    match end {
        End::Preempted(Step::Access(_, access)) if access.writes => "is PREEMPTED before a write".into(),
        End::Preempted(Step::Access(..)) => "is PREEMPTED before a read".into(),
        End::Preempted(Step::Wake) => "is PREEMPTED after it spawns or wakes a thread".into(),
        End::Preempted(_) => "is PREEMPTED".into(),
        End::Spun => "spins".into(),
        End::SliceOver => "uses up its slice".into(),
        End::Yielded => "yields".into(),
        // The call that `place` names says more.
        End::Parked(None | Some(Reason::Futex)) => "waits".into(),
        End::Parked(Some(reason)) => format!("waits ({})", reason.word()),
        End::Exited => "ends".into(),
    }
}

/// The calls on a stack, from the innermost out to the first that is in the test's own package.
fn calls(frames: &Frames) -> Vec<Call> {
    let mut calls = Vec::new();
    for &address in frames {
        calls.extend(calls_at(address));
        if calls.iter().any(|call| !call.is_internal && call.line.as_ref().is_none_or(|(file, _)| is_local(file))) {
            break;
        }
    }
    calls
}

/// The last two parts of a function's path.
fn short_name(function: &str) -> &str {
    function
        .rmatch_indices("::")
        .nth(1)
        .filter(|_| !function.starts_with('<'))
        .map_or(function, |(at, _)| &function[at + 2..])
}

/// Only a file under the working directory has a relative path.
fn is_local(file: &str) -> bool {
    Path::new(file).is_relative()
}

/// The innermost call that is not std's or setpark's, and the one that it made to them.
fn place(frames: &Frames) -> String {
    let calls = calls(frames);
    let callee = calls.iter().position(|call| !call.is_internal).and_then(|own| calls.get(own.checked_sub(1)?));
    let callee = callee.map(|call| format!(" in {}", short_name(&call.function))).unwrap_or_default();
    line(&calls).map_or(String::new(), |line| format!("{callee} {line}"))
}

/// The innermost line that is not std's or setpark's. If that is in another crate, the test's own line follows.
fn line(calls: &[Call]) -> Option<String> {
    let mut own = calls.iter().filter(|call| !call.is_internal);
    let innermost = own.next()?;
    let Some((file, number)) = &innermost.line else { return Some(format!("called by {}", innermost.function)) };
    let local = own.filter_map(|call| call.line.as_ref()).find(|(outer, _)| !is_local(file) && is_local(outer));
    Some(format!(
        "at {file}:{number}{}",
        local.map_or(String::new(), |(file, number)| format!(", from {file}:{number}"))
    ))
}

impl Story for Record {
    fn write_timeline(&self, path: &Path) -> io::Result<()> {
        let name = |number: usize| self.threads[number].name.clone().unwrap_or_else(|| self.title(number));
        let names = (0..self.threads.len()).map(|number| (number as u64, name(number).into())).collect();
        let (mut writer, mut wakes) = (TraceWriter::create(path.into())?, self.wakes.iter().peekable());
        let (on, mut since) = (RanOn { runtime: 0, cpu: 0, worker: 0 }, Instant::now());
        let mut add = |at, thread: usize, what| writer.add(&Event { at, thread: thread as u64, what }, &names);
        for (index, turn) in self.turns.iter().enumerate() {
            let until = since.plus(Duration::from_micros(turn.steps + 1));
            let is_due = |by, during| matches!(by, Waker::Thread(_)) == during;
            while let Some(wake) = wakes.next_if(|wake| wake.turn == index && is_due(wake.by, false)) {
                add(since, wake.thread, What::Woken { by: wake.by });
            }
            add(since, turn.thread, What::Resumed { on });
            while let Some(wake) = wakes.next_if(|wake| wake.turn == index) {
                add(Instant(until.0 - 1), wake.thread, What::Woken { by: wake.by });
            }
            let (why, reason) = match turn.end {
                End::Preempted(_) | End::Spun | End::SliceOver => (Stop::Preempted, None),
                End::Yielded => (Stop::Yielded, None),
                End::Parked(reason) => (Stop::Parked, reason),
                End::Exited => (Stop::Exited, None),
            };
            add(until, turn.thread, What::Stopped { on, since, why, reason });
            since = until;
        }
        writer.close(&names)
    }
}
