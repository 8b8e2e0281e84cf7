//! What the integration tests share: deadlines, the runtimes to try, and child processes.

// Each test program uses a different part.
#![allow(dead_code)]

use setpark::{Builder, Clock, Runtime};
use std::io::{Read, Write};
use std::panic::{self, AssertUnwindSafe, catch_unwind};
use std::process::{self, Command, Output, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{any::Any, cell::Cell, sync::Once};
use std::{env, io, thread};

/// Far longer than any test needs on a crowded machine, so only a hang reaches it.
pub const DEADLINE: Duration = Duration::from_secs(120);
pub const SHORT_TICK: Duration = Duration::from_micros(100);
pub const MS: Duration = Duration::from_millis(1);
/// Set in a child that `child_test` starts.
const IN_CHILD: &str = "TEST_IN_CHILD";

fn test_name() -> String {
    thread::current().name().expect("call this from the test's own thread").into()
}

/// Calls `f`, and aborts the process if it outlasts `DEADLINE`: a hung thread cannot be stopped any other way.
pub fn within_deadline<T>(what: &str, f: impl FnOnce() -> T) -> T {
    let (_running, ended) = mpsc::channel::<()>();
    let message = format!("\n{} hung: {what}\n", thread::current().name().unwrap_or("a test"));
    thread::spawn(move || {
        if ended.recv_timeout(DEADLINE) == Err(RecvTimeoutError::Timeout) {
            // Not `eprintln!`, which the test harness captures.
            let _ = io::stderr().write_all(message.as_bytes());
            process::abort();
        }
    });
    f()
}

/// `SETPARK_CPUS` if it is set, or else 1 and 2.
pub fn cpu_counts() -> Vec<usize> {
    env::var("SETPARK_CPUS").map_or(vec![1, 2], |cpus| vec![cpus.parse().expect("SETPARK_CPUS is a number")])
}

/// A runtime of `cpus` CPUs on the default tick, and one on a 100 µs wall-clock tick.
pub fn both_ticks(cpus: usize) -> [Builder; 2] {
    let builder = Runtime::builder().cpus(cpus);
    [builder.clone(), builder.time_slice(SHORT_TICK).clock(Clock::Wall)]
}

/// Builds a runtime and lends it to `f`, under the deadline.
pub fn with_runtime<T>(builder: Builder, f: impl FnOnce(&Runtime) -> T) -> T {
    let settings = format!("{builder:?}");
    // Shown if the test fails.
    println!("on {settings}");
    within_deadline(&settings, || f(&builder.build().unwrap()))
}

/// Runs `f` in a green thread on `cpus` CPUs, once on each tick.
pub fn on_cpus(cpus: usize, f: impl Fn() + Sync) {
    both_ticks(cpus).into_iter().for_each(|builder| with_runtime(builder, |runtime| runtime.run(&f)));
}

/// Runs `f` in a green thread for each of `cpu_counts`, once on each tick. It is given the count.
pub fn everywhere(f: impl Fn(usize) + Sync) {
    cpu_counts().into_iter().for_each(|cpus| on_cpus(cpus, || f(cpus)));
}

/// The worker under the caller.
pub fn kernel_tid() -> i32 {
    // SAFETY: the call takes no arguments.
    unsafe { libc::gettid() }
}

/// Computes until `count` ticks have reached the caller, which is masked and so stays on one kernel thread.
///
/// No amount of CPU time promises one: on a crowded core a thread can keep running between the kernel's own ticks.
pub fn await_ticks(count: usize) {
    // SAFETY: all zeroes is an empty set, and both sets outlive the calls.
    unsafe {
        let (mut tick, mut pending) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigaddset(&mut tick, libc::SIGURG);
        for _ in 0..count {
            libc::pthread_sigmask(libc::SIG_BLOCK, &tick, std::ptr::null_mut());
            while libc::sigpending(&mut pending) == 0 && libc::sigismember(&pending, libc::SIGURG) == 0 {}
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &tick, std::ptr::null_mut());
        }
    }
}

/// The text of a panic.
pub fn message_of(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    text.expect("the panic carries text").into()
}

/// The text of the panic that `f` must raise.
#[track_caller]
pub fn panic_of<T>(f: impl FnOnce() -> T) -> String {
    message_of(&*quietly(f).err().expect("it should have panicked"))
}

/// Catches a panic of `f` without printing it: the test harness does not capture what a green thread prints.
pub fn quietly<T>(f: impl FnOnce() -> T) -> thread::Result<T> {
    thread_local!(static EXPECTED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !EXPECTED.get() {
                usual(panic);
            }
        }));
    });
    let outer = EXPECTED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(f));
    EXPECTED.set(outer);
    outcome
}

/// Runs `command` to its end with its output captured. A child that outlasts `DEADLINE` is killed, and fails the test.
pub fn output_of(command: &mut Command) -> Output {
    fn drain(mut pipe: impl Read + Send + 'static) -> thread::JoinHandle<Vec<u8>> {
        let mut bytes = Vec::new();
        thread::spawn(move || pipe.read_to_end(&mut bytes).map(|_| bytes).unwrap())
    }
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (stdout, stderr) = (drain(child.stdout.take().unwrap()), drain(child.stderr.take().unwrap()));
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() && start.elapsed() < DEADLINE {
        thread::sleep(2 * MS);
    }
    let hung = child.try_wait().unwrap().is_none() && child.kill().is_ok();
    let output =
        Output { status: child.wait().unwrap(), stdout: stdout.join().unwrap(), stderr: stderr.join().unwrap() };
    assert!(!hung, "{command:?} hung:\n{}", text(&output.stderr));
    output
}

/// A command that runs the calling test again, in a process of its own. There, this calls `body` and exits with 0.
///
/// Call it first in the test, and once.
pub fn child_test(body: impl FnOnce()) -> Command {
    if env::var_os(IN_CHILD).is_some() {
        body();
        process::exit(0);
    }
    let mut command = Command::new(env::current_exe().unwrap());
    command.args([&test_name(), "--exact", "--nocapture", "--quiet"]).env(IN_CHILD, "1");
    command
}

/// The output of a command that must succeed.
#[track_caller]
pub fn success_of(command: &mut Command) -> Output {
    let output = output_of(command);
    assert!(
        output.status.success(),
        "{command:?}: {}\n{}{}",
        output.status,
        text(&output.stdout),
        text(&output.stderr)
    );
    output
}

/// A command that runs an example. A plain `cargo test` builds those beside the tests, but one with a filter does not.
pub fn example(name: &str) -> Command {
    let test = env::current_exe().unwrap();
    let folder = test.ancestors().nth(2).unwrap();
    let path = folder.join("examples").join(name);
    if !path.exists() {
        let profile = folder.file_name().filter(|name| *name != "debug").unwrap_or("dev".as_ref());
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--quiet", "--example", name, "--profile"]).arg(profile);
        cargo.arg("--target-dir").arg(folder.parent().unwrap()).current_dir(env!("CARGO_MANIFEST_DIR"));
        assert!(cargo.status().unwrap().success(), "{cargo:?} failed");
    }
    Command::new(path)
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
