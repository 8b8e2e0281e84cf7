//! Small things that several of these modules use.

use setpark::{Builder, Runtime, thread};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0()
    }
}

/// One CPU and no spare workers, so that one thread runs at a time and a wait in the kernel stops them all.
pub fn lone_cpu() -> Builder {
    Runtime::builder().cpus(1).max_spares(0)
}

/// A lone CPU on which a thread runs until it parks or yields.
pub fn unhurried() -> Builder {
    lone_cpu().time_slice(std::time::Duration::from_secs(60))
}

pub fn compute(steps: usize) {
    (0..steps).for_each(|step| _ = black_box(step));
}

pub fn yield_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::yield_now();
    }
}

/// Runs `f` in `count` green threads, each with its index, and waits for them.
pub fn fan(count: usize, f: impl Fn(usize) + Sync) {
    let f = &f;
    thread::scope(|scope| (0..count).for_each(|index| _ = scope.spawn(move || f(index))));
}

/// As `fan`, but the odd indexes get OS threads.
pub fn fan_mixed(count: usize, f: impl Fn(usize) + Sync) {
    let f = &f;
    std::thread::scope(|scope| {
        (0..count / 2).for_each(|pair| _ = scope.spawn(move || f(2 * pair + 1)));
        fan(count.div_ceil(2), |pair| f(2 * pair));
    });
}

/// Adds one in two steps with `between` in the middle, so that a count is lost unless some lock keeps others out.
pub fn racy_increment(count: &AtomicUsize, between: impl FnOnce()) {
    let seen = count.load(Relaxed);
    between();
    count.store(seen + 1, Relaxed);
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(text.contains(word), "{word:?} is missing from {text:?}"));
}

/// Runs `command` from a shell, after the commands in `setup`.
pub fn after_shell(setup: &str, command: &std::process::Command) -> std::process::Command {
    let mut shell = std::process::Command::new("sh");
    shell.arg("-c").arg(format!("{setup} && exec \"$0\" \"$@\"")).arg(command.get_program()).args(command.get_args());
    shell
}

/// Runs `command` with its standard output a pipe that nobody reads any more.
pub fn with_reader_gone(command: &std::process::Command) -> std::process::Output {
    let folder = tempfile::tempdir().unwrap();
    // The shell makes the pipe, as one made here could be inherited for a moment by another test's child.
    let mut shell = after_shell(r#"mkfifo "$PIPE" && exec 3<>"$PIPE" >"$PIPE" 3<&-"#, command);
    crate::support::output_of(shell.env("PIPE", folder.path().join("pipe")))
}

/// Runs `f` in a green thread on every runtime, and then in an OS thread.
pub fn green_and_os(f: impl Fn() + Sync) {
    crate::support::everywhere(|_| f());
    crate::support::within_deadline("an OS thread", f);
}

/// Panics with "on purpose", and prints nothing.
pub fn fail() {
    std::panic::resume_unwind(Box::new("on purpose"))
}
