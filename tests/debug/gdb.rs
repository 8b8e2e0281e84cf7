//! `tools/setpark-gdb.py`, on a live process and on its core file.

use crate::support::*;
use crate::{AWKWARD, assert_has, await_state, await_thread, named};
use setpark::debug::State;
use setpark::{Runtime, sync::Mutex, thread};
use std::hint::black_box;
use std::process::Command;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/setpark-gdb.py");

/// Defines a function that calls its argument, and shows in backtraces.
macro_rules! frames {
    ($($name:ident)*) => {$(
        #[inline(never)]
        fn $name(f: impl FnOnce()) {
            f();
            black_box(stringify!($name));
        }
    )*};
}
frames!(in_locker in_sleeper in_spinner in_trap);

/// Puts threads in several states, and traps into the debugger.
fn debuggee() {
    static LOCK: Mutex<()> = Mutex::new(());
    // Small stacks keep the core file small.
    let runtime = Runtime::builder().cpus(1).stack_size(256 << 10).build().unwrap();
    runtime.run(|| {
        let spawn = |name, f: fn()| named(name).spawn(f).unwrap().thread().id();
        let held = LOCK.lock();
        named("ended").spawn(|| ()).unwrap().join().unwrap();
        await_state(spawn(AWKWARD, || in_locker(|| drop(LOCK.lock()))), State::Parked);
        await_state(spawn("sleeper", || in_sleeper(|| KernelGate::new().wait())), State::Blocked);
        let spinner = spawn("spinner", || in_spinner(|| (0..u64::MAX).for_each(|n| _ = black_box(n))));
        let _mask = loop {
            thread::yield_now();
            let mask = setpark::interrupt::disable();
            if await_thread(spinner, |_| true).state == State::Preempted {
                break mask;
            }
        };
        // SAFETY: gdb takes the signal, and does not pass it on.
        let trap = || _ = unsafe { libc::raise(libc::SIGTRAP) };
        in_trap(trap);
        drop(held);
        println!("the program went on");
        // gdb kills it here. An exit could race with a spare's start, which gdb takes for an error.
        trap();
    });
}

fn gdb(commands: &[&str]) -> Command {
    let mut gdb = Command::new("gdb");
    gdb.args(["-nx", "-batch", "-iex", "set debuginfod enabled off", "-x", SCRIPT]).env("LC_ALL", "C");
    commands.iter().for_each(|command| _ = gdb.args(["-ex", command]));
    gdb
}

/// Checks the output of `green-backtrace`.
fn assert_every_thread_is_shown(output: &str) {
    let threads: Vec<_> = output.split("\n\nthread ").skip(1).collect();
    let shown = |name: &str, state: &str, function: &str| {
        let thread = threads.iter().find(|thread| thread.lines().next().unwrap().contains(name));
        let thread = thread.unwrap_or_else(|| panic!("{name} is not in:\n{output}"));
        assert_has(thread.lines().next().unwrap(), state);
        let frames = ["in_locker", "in_sleeper", "in_spinner", "in_trap"];
        assert!(frames.iter().all(|&frame| thread.contains(frame) == (frame == function)), "{thread}");
        assert_has(thread, "call_as_root");
    };
    shown(r#""a\"b\\c\nthread 9 <svg>&\u001b[2J"#, " parked: Mutex at 0x", "in_locker");
    shown("\"sleeper\"", " running on LWP ", "in_sleeper");
    // A spare may have resumed the spinner, if the trap was slow to come.
    shown("\"spinner\"", "", "in_spinner");
    shown("\"main\" running", " on LWP ", "in_trap");
    assert!(!output.contains("\"ended\"") && !output.contains('\u{1b}'), "{output}");
}

#[test]
fn the_script_shows_each_thread_live_and_in_a_core_file() {
    let program = child_test(debuggee);
    let folder = tempfile::tempdir().unwrap();
    let core = folder.path().join("core");
    let save = format!("green-gcore {}", core.display());
    let mut live = gdb(&["info green-threads", "run", "green-backtrace", "green-backtrace 99999", &save, "continue"]);
    live.envs(program.get_envs().map(|(name, value)| (name, value.unwrap()))).env("MALLOC_ARENA_MAX", "1");
    let live = success_of(live.arg("--args").arg(program.get_program()).args(program.get_args()));
    assert_every_thread_is_shown(&text(&live.stdout));
    assert_has(&text(&live.stdout), "the program went on");
    assert_mentions(&text(&live.stderr), &["No setpark runtime has started", "No thread has the id 99999"]);

    let dead = success_of(gdb(&["info green-threads", "green-backtrace"]).arg(program.get_program()).arg(&core));
    let output = text(&dead.stdout);
    assert_every_thread_is_shown(&output);
    assert_eq!(output.matches("\"sleeper\" running").count(), 2, "{output}");
}
