//! Runs each teaching example. It checks its own fixed versions; we check that it got to each of them.

use crate::support::{example, output_of, success_of, text};

/// Returns the output of an example that must show `broken` versions with a bug and `fixed` ones without.
fn run(name: &str, broken: usize, fixed: usize) -> String {
    let help = text(&success_of(example(name).arg("--help")).stdout);
    assert!(help.contains(&format!("Usage: {name}")), "{help}");

    let output = text(&success_of(&mut example(name)).stdout);
    let rows = |verdict: &str| output.lines().filter(|line| line.starts_with(&format!("  {verdict} "))).count();
    // Whether a bug shows is down to timing, unless the example stages it.
    assert_eq!((rows("broken") + rows("lucky"), rows("ok")), (broken, fixed), "{output}");
    output
}

#[track_caller]
fn assert_shows(output: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(output.contains(part), "no {part:?} in:\n{output}"));
}

#[test]
fn race() {
    run("race", 2, 2);
}

#[test]
fn milk() {
    run("milk", 3, 3);
}

#[test]
fn interrupt_lock() {
    run("interrupt_lock", 2, 2);
}

#[test]
fn locks() {
    run("locks", 2, 17);
}

#[test]
fn lost_wakeup() {
    assert_shows(&run("lost_wakeup", 2, 2), &["broken without setpark", "broken if empty"]);
}

#[test]
fn hash_table() {
    let source = include_str!("../../examples/hash_table.rs");
    let line = 1 + source.lines().position(|line| line.contains("self.lock.lock()")).unwrap();
    assert_shows(&run("hash_table", 1, 3), &[&format!("hash_table.rs:{line}")]);
}

#[test]
fn queues() {
    run("queues", 2, 3);
}

#[test]
fn counters() {
    run("counters", 1, 8);
}

#[test]
fn bank() {
    let output = run("bank", 3, 1);
    assert!(!output.contains("lucky"), "{output}");
    assert_shows(&output, &["deadlock:", "a-to-b", "b-to-a", "0 transfers in 2000 tries", "lock order:"]);
}

#[test]
fn disk_driver() {
    assert_shows(&run("disk_driver", 1, 1), &["100 of 100 blocks"]);
}

#[test]
fn alarm() {
    run("alarm", 1, 4);
}

#[test]
fn pathfinder() {
    run("pathfinder", 1, 1);
}

#[test]
fn bad_input_gets_an_error_that_names_it() {
    let flag = output_of(example("race").arg("--fast"));
    let variable = output_of(example("locks").env("SETPARK_CPUS", "many"));
    for (output, cause) in [(flag, "--fast"), (variable, "SETPARK_CPUS")] {
        assert_eq!(output.status.code(), Some(2));
        assert_shows(&text(&output.stderr), &[cause]);
    }
}
