//! Child processes: a test run again, an example, or any other command.

use super::{DEADLINE, MS};
use std::process::{self, Command, Output, Stdio};
use std::{env, io::Read, thread, time::Instant};

/// Set in a child that `child_test` starts.
const IN_CHILD: &str = "TEST_IN_CHILD";

fn test_name() -> String {
    thread::current().name().expect("call this from the test's own thread").into()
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
    let mut command = program(&env::current_exe().unwrap());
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
    program(&path)
}

/// A command that runs one of our programs, through the emulator that `scripts/cross` names in `TEST_RUNNER` if any.
fn program(path: &std::path::Path) -> Command {
    let Some(runner) = env::var_os("TEST_RUNNER") else { return Command::new(path) };
    let mut command = Command::new(runner);
    command.arg(path);
    command
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
