//! `setpark::debug`, the deadlock panic and the runtime's counters.

#[path = "../support/mod.rs"]
mod support;

mod allocator;
mod blocked;
mod cycles;
mod dump;
mod dump_claims;
mod environment;
mod events;
mod gdb;
mod metrics;
mod order;
mod stats;
mod timeline;

use setpark::debug::{self, State, ThreadInfo};
use setpark::thread::{self, Builder, ThreadId};

/// A name that would break any output that did not treat it as text.
const AWKWARD: &str = "a\"b\\c\nthread 9 <svg>&\u{1b}[2J é";

/// Runs `body` in a process of its own, as the recorders cover a whole process.
fn isolated(body: impl FnOnce()) {
    support::success_of(&mut support::child_test(body));
}

fn named(name: &str) -> Builder {
    Builder::new().name(name.into())
}

/// Dumps until the thread is in `state`.
fn await_state(id: ThreadId, state: State) -> ThreadInfo {
    await_thread(id, |thread| thread.state == state)
}

fn await_thread(id: ThreadId, wanted: impl Fn(&ThreadInfo) -> bool) -> ThreadInfo {
    loop {
        if let Some(thread) = debug::dump().thread(id).filter(|thread| wanted(thread)) {
            return thread.clone();
        }
        thread::sleep(support::MS);
    }
}

/// The number by which reports know a thread.
fn number(id: ThreadId) -> u64 {
    format!("{id:?}").trim_matches(|character: char| !character.is_ascii_digit()).parse().unwrap()
}

/// The start of a place in this file, as reports write it.
macro_rules! at {
    ($line:expr) => {
        format!("{}:{}:", file!(), $line)
    };
}
use at;

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// The one line of `text` that starts with `start`, after its indentation.
#[track_caller]
fn line_of<'a>(text: &'a str, start: &str) -> &'a str {
    let lines: Vec<_> = text.lines().filter(|line| line.trim_start().starts_with(start)).collect();
    assert_eq!(lines.len(), 1, "lines that start with {start:?} in:\n{text}");
    lines[0]
}

/// The group of a dump's text that lists this thread.
fn group_of(text: &str, id: ThreadId) -> String {
    let title = format!("\n  thread {} ", number(id));
    text.split("\n\n").find(|group| group.contains(&title)).unwrap_or_else(|| panic!("{title} in {text}")).into()
}
