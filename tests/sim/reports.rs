//! What a failure says, and how it is replayed.

use crate::support::{child_test, output_of, panic_of, success_of, text};
use crate::{bugs, found, passes};
use setpark::sim::{self, Explorer, FailureKind};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::{fs, panic, process::Command, sync::Mutex, thread};

const LINE_OF_THE_STORE: u32 = line!() + 5;
fn named_race() {
    let count = AtomicU32::new(0);
    let add = || {
        let seen = count.load(SeqCst);
        count.store(seen + 1, SeqCst);
    };
    thread::scope(|scope| {
        for name in ["teller", "cash\n\"point\""] {
            thread::Builder::new().name(name.into()).spawn_scoped(scope, add).unwrap();
        }
    });
    assert_eq!(count.into_inner(), 2, "an update was lost");
}

#[test]
fn a_failure_has_names_source_lines_and_one_preemption() {
    let failure = found(Explorer::new(), FailureKind::Panic, named_race);
    let report = failure.to_string();
    assert_eq!((failure.preemptions(), report.matches("PREEMPTED").count()), (1, 1), "{report}");
    for part in
        ["\"teller\"", r#""cash\n\"point\"""#, "an update was lost", &format!("SETPARK_SEED={}", failure.seed())]
    {
        assert!(report.contains(part), "{report}");
    }
    // A release build has no line tables.
    let preemption = report.lines().find(|line| line.contains("PREEMPTED before a write")).expect(&report);
    assert!(!cfg!(debug_assertions) || preemption.ends_with(&format!("reports.rs:{LINE_OF_THE_STORE}")), "{report}");
}

#[test]
fn the_printed_command_gives_the_same_schedule_in_a_new_process() {
    let mut search = child_test(|| sim::check(|| bugs::dining_philosophers(false)));
    let schedule = |command: &mut Command| {
        let output = output_of(command);
        let report = text(&output.stdout) + &text(&output.stderr);
        let lines = report.lines().skip_while(|line| !line.contains("ends in a deadlock")).skip(1);
        let lines: Vec<_> = lines.take_while(|line| !line.starts_with("note:") && !line.starts_with("stack")).collect();
        assert!(!output.status.success() && lines.len() > 8, "{report}");
        lines.join("\n")
    };
    let first = schedule(search.env_remove("RUST_BACKTRACE"));
    let mut replay = Command::new("sh");
    replay.args(["-c", first.lines().last().unwrap()]).env_remove("RUST_BACKTRACE");
    replay.envs(search.get_envs().filter_map(|(name, value)| Some((name, value?))));
    for _ in 0..3 {
        assert_eq!(schedule(&mut replay), first);
    }
}

#[test]
fn a_random_walk_is_cut_down() {
    let many_races = || {
        let count = AtomicU32::new(0);
        let add = || (0..30).for_each(|_| count.store(count.load(SeqCst) + 1, SeqCst));
        thread::scope(|scope| drop([scope.spawn(add), scope.spawn(add)]));
        assert_eq!(count.into_inner(), 60);
    };
    // These seeds preempt at one step in 32: see `sim/plan.rs`.
    let mut walks = (1..20).map(|salt| (salt * 8 + 3) << 14);
    let (seed, failure) = walks.find_map(|seed| Some((seed, sim::replay(seed, many_races).err()?))).unwrap();
    assert!(failure.seed() != seed && failure.preemptions() <= 3, "{failure}");
    assert_eq!(sim::replay(failure.seed(), many_races).unwrap_err().preemptions(), failure.preemptions());
}

#[test]
fn a_failure_is_written_as_a_timeline() {
    let folder = tempfile::tempdir().unwrap();
    let failure = found(Explorer::new(), FailureKind::Panic, named_race);
    failure.write_timeline(folder.path().join("race.json")).unwrap();
    let events: Vec<serde_json::Value> =
        serde_json::from_slice(&fs::read(folder.path().join("race.json")).unwrap()).unwrap();
    let ended = |how: &str| events.iter().filter(|event| event["args"]["ended"] == how).count();
    assert_eq!(ended("preempted"), 1);
    assert!(
        events.iter().any(|event| event["name"] == "cash\n\"point\"")
            && events.iter().any(|event| event["cat"] == "arrow")
    );
    let error = failure.write_timeline(folder.path().join("no/such.json")).unwrap_err();
    assert!(error.to_string().contains("such.json"), "{error}");
}

#[test]
fn a_failure_that_does_not_repeat_says_so_and_why() {
    let runs = AtomicU32::new(0);
    let test = move || {
        fs::metadata("/").unwrap();
        assert_ne!(runs.fetch_add(1, SeqCst), 2);
    };
    let failure = Explorer::new().run(test).unwrap_err();
    assert_eq!((failure.kind(), failure.schedules(), failure.repeats()), (FailureKind::Panic, 3, false));
    assert!(
        ["did not repeat", "real I/O", "keeps state"].iter().all(|part| failure.to_string().contains(part)),
        "{failure}"
    );
}

#[test]
fn the_search_goes_on_from_a_failure_that_does_not_repeat_to_one_that_does() {
    let runs = AtomicU32::new(0);
    let test = move || {
        assert_ne!(runs.fetch_add(1, SeqCst), 1);
        named_race();
    };
    assert!(found(Explorer::new(), FailureKind::Panic, test).to_string().contains("an update was lost"));
}

#[test]
fn a_failure_that_spoils_a_static_is_not_hidden_by_those_that_follow_from_it() {
    static POISONED: Mutex<()> = Mutex::new(());
    let test = || {
        let outcome = panic::catch_unwind(named_race);
        let _held = POISONED.lock().unwrap();
        assert!(outcome.is_ok(), "the first cause");
    };
    let failure = Explorer::new().run(test).unwrap_err();
    assert!(!failure.repeats() && failure.to_string().contains("the first cause"), "{failure}");
}

#[test]
fn a_panic_that_nobody_joins_fails_unless_it_is_allowed() {
    let test = || drop(thread::spawn(|| panic!("unheard")));
    assert!(found(Explorer::new(), FailureKind::Panic, test).to_string().contains("unheard"));
    Explorer::new().allow_panics(true).schedules(10).run(test).unwrap();
    passes(|| assert!(panic::catch_unwind(|| panic!("caught")).is_err()));
}

#[test]
fn a_crash_prints_its_seed() {
    let abort_on_a_race = || sim::check(|| panic::catch_unwind(named_race).unwrap_or_else(|_| std::process::abort()));
    let mut child = child_test(abort_on_a_race);
    let said = text(&output_of(&mut child).stderr);
    let seed = said.split("SETPARK_SEED=").nth(1).expect(&said).lines().next().unwrap();
    assert!(text(&output_of(child.env("SETPARK_SEED", seed)).stderr).contains(&format!("SETPARK_SEED={seed}\n")));
}

#[test]
fn a_seed_is_read_as_people_type_it() {
    let mut child = child_test(|| println!("{:?}", Explorer::new().run(|| ()).map(|report| report.schedules)));
    for (seed, answer) in
        [(" 42\n", "Ok(1)"), ("0x2A", "Ok(1)"), ("forty", "SETPARK_SEED is \"forty\""), ("-1", "unset it")]
    {
        assert!(text(&success_of(child.env("SETPARK_SEED", seed)).stdout).contains(answer), "{seed}");
    }
}

#[test]
fn a_setting_that_would_test_nothing_is_an_error() {
    for explorer in [Explorer::new().schedules(0), Explorer::new().max_steps(0)] {
        assert_eq!(explorer.run(|| ()).unwrap_err().kind(), FailureKind::Setup);
    }
    passes(|| assert_eq!(Explorer::new().run(|| ()).unwrap_err().kind(), FailureKind::Setup));
}

#[test]
fn without_green_threads_it_is_an_error() {
    let mut child = child_test(|| assert!(panic_of(|| sim::check(|| ())).contains("needs green threads")));
    success_of(child.env("SETPARK_THREADS", "os"));
}
