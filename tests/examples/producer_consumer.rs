//! The `producer_consumer` example.

#[path = "../../examples/producer_consumer/ledger.rs"]
mod ledger;

use crate::shell::*;
use crate::support::*;
use std::process::Command;

fn with_flags(flags: &str) -> Command {
    let mut command = example("producer_consumer");
    command.args(flags.split_whitespace());
    command
}

#[track_caller]
fn assert_reports(command: &mut Command, consumers: usize, items: usize) {
    let stdout = text(&success_of(command).stdout);
    let shares = stdout.lines().filter_map(|line| line.strip_prefix("consumer "));
    let shares: Vec<usize> = shares.map(|line| line.split(' ').nth(1).unwrap().parse().unwrap()).collect();
    assert_eq!((shares.len(), shares.iter().sum()), (consumers, items), "{stdout}");
    assert_mentions(&stdout, &[&format!("{items} items arrived exactly once"), "items/s", "switches", "preemptions"]);
    assert!(!stdout.contains("NaN"), "{stdout}");
}

#[test]
fn it_runs_with_no_flags() {
    assert_reports(&mut with_flags(""), 4, 1_000_000);
}

#[test]
fn every_item_arrives_whatever_the_shape() {
    let shapes = [(1, 1, 2000, 1), (7, 3, 2001, 1), (2, 200, 5, 2), (200, 2, 5, 1), (3, 2, 0, 4), (5, 5, 5000, 9999)];
    for (producers, consumers, items, capacity) in shapes {
        for with in ["condvar", "semaphore"] {
            let threads = format!("--producers {producers} --consumers {consumers}");
            let mut command = with_flags(&format!("{threads} --items {items} --capacity {capacity} --with {with}"));
            assert_reports(command.env("SETPARK_SLICE_US", "100"), consumers, items);
        }
    }
}

#[test]
fn the_ledger_notices_lost_repeated_and_invented_items() {
    let audit = |arrivals: &[usize]| {
        let ledger = ledger::Ledger::new(3).unwrap();
        arrivals.iter().for_each(|&item| ledger.record(item));
        ledger.audit()
    };
    assert_eq!(audit(&[2, 0, 1]), Ok(()));
    assert_mentions(&audit(&[0, 2]).unwrap_err(), &["1 lost and 0 extra"]);
    assert_mentions(&audit(&[0, 1, 1]).unwrap_err(), &["1 lost and 1 extra"]);
    assert_mentions(&audit(&[0, 1, 2, 3, 999]).unwrap_err(), &["0 lost and 2 extra"]);
}

#[test]
fn help_names_every_flag_and_a_bad_value_names_its_own() {
    let help = text(&success_of(&mut with_flags("--help")).stdout);
    let absurd = "18446744073709551615";
    for flag in ["--producers", "--consumers", "--items", "--capacity", "--with"] {
        assert_mentions(&help, &[flag]);
        for value in ["0", "-1", "many", absurd].into_iter().filter(|&value| (flag, value) != ("--items", "0")) {
            let output = output_of(&mut with_flags(&format!("{flag}={value}")));
            assert_eq!(output.status.code(), Some(2));
            assert_mentions(&text(&output.stderr), &[flag, value]);
        }
    }
}

#[test]
fn running_short_or_a_malformed_variable_is_an_error_and_not_a_panic() {
    let cases = [
        ("export SETPARK_CPUS=two", "", "SETPARK_CPUS"),
        ("export SETPARK_SLICE_US=0", "", "SETPARK_SLICE_US"),
        ("export SETPARK_CPUS=1 && ulimit -v 1000000", "--items 10000000000", "--items"),
        ("export SETPARK_CPUS=1 && ulimit -v 1000000", "--consumers 100000", "ulimit -v"),
        ("exec >/dev/full", "--items 1", "No space left"),
    ];
    for (setup, flags, cause) in cases {
        let output = output_of(&mut after_shell(setup, &with_flags(flags)));
        assert_mentions(&text(&output.stderr), &["producer_consumer: ", cause]);
        assert_eq!(output.status.code(), Some(1));
    }
}

#[test]
fn a_reader_that_has_gone_is_no_error() {
    let output = with_reader_gone(&with_flags("--items 10"));
    assert_eq!((output.status.code(), &*text(&output.stderr)), (Some(0), ""));
}
