//! Seeded random programs that check exclusion, conservation and progress. `scripts/stress` runs them for longer.
//!
//! They run in a child process that announces each seed, so that a crash or a hang is pinned on its seed too.
//!
//! | Variable         | Meaning                                                                   |
//! |------------------|---------------------------------------------------------------------------|
//! | `STRESS_SECONDS` | how long to go on starting programs; 3 by default                         |
//! | `STRESS_SEED`    | the first seed; 1 by default                                              |
//! | `STRESS_REPLAY`  | if 1, every program has that seed: it fixes the steps, but not the timing |

#[path = "../support/mod.rs"]
mod support;

mod actor;
mod alarms;
mod blocking;
mod cancellation;
mod channels;
mod dice;
mod locks;
mod priorities;
mod program;
mod sockets;
mod threads;
mod waits;

use program::Program;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, thread};

/// Starts the line with which the child announces a program.
const ANNOUNCEMENT: &str = "seed ";

fn setting(name: &str, default: u64) -> u64 {
    let Some(text) = env::var_os(name) else { return default };
    text.to_str().and_then(|text| text.parse().ok()).unwrap_or_else(|| panic!("{name} is {text:?}, not a whole number"))
}

#[test]
fn random_programs_keep_exclusion_conservation_and_progress() {
    let time = Duration::from_secs(setting("STRESS_SECONDS", 3));
    let (first, stride) = (setting("STRESS_SEED", 1), u64::from(setting("STRESS_REPLAY", 0) == 0));
    let mut command = support::child_test(|| {
        actor::abort_on_unplanned_panics();
        let (start, mut seed) = (Instant::now(), first);
        loop {
            let program = Program::new(seed);
            println!("{ANNOUNCEMENT}{seed}: {program}");
            program.run();
            if start.elapsed() >= time {
                break;
            }
            seed = seed.wrapping_add(stride);
        }
    });
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let (stdout, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), mpsc::channel());
    thread::spawn(move || stdout.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));

    let (mut count, mut last) = (0, String::from("start-up"));
    loop {
        match lines.recv_timeout(5 * support::DEADLINE) {
            Ok(line) if line.starts_with(ANNOUNCEMENT) => (count, last) = (count + 1, line),
            Ok(_) => {}
            // The child's own watchdog, which says more, is stuck too.
            Err(RecvTimeoutError::Timeout) => break child.kill().unwrap(),
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    let status = child.wait().unwrap();
    assert!(status.success() && count > 0, "{status} in {last}\nReplay it with `scripts/stress --seed SEED`.");
    println!("{count} programs passed, from seed {first}");
}
