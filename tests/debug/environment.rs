//! `SETPARK_DEBUG` and `SETPARK_TRACE`.

use crate::support::{child_test, success_of, text, within_deadline};
use crate::timeline::Trace;
use crate::{assert_has, await_state, line_of, named};
use setpark::Runtime;
use setpark::debug::State;
use setpark::sync::{Mutex, Semaphore};
use std::io::{self, BufRead, BufReader, Read};
use std::process::{self, Stdio};

#[test]
fn a_bad_variable_is_named_in_the_error() {
    let mut child = child_test(|| (0..2).for_each(|_| eprintln!("{}", Runtime::builder().build().unwrap_err())));
    let folder = tempfile::tempdir().unwrap();
    let (kept, missing) = (folder.path().join("kept"), folder.path().join("no/such.json"));
    std::fs::write(&kept, "kept").unwrap();
    let errors = text(&success_of(child.env("SETPARK_DEBUG", "dump,odrer").env("SETPARK_TRACE", &kept)).stderr);
    assert_eq!(errors.matches("SETPARK_DEBUG has the unknown word \"odrer\"; give any of dump, order").count(), 2);
    assert_eq!(std::fs::read_to_string(&kept).unwrap(), "kept");
    let errors = text(&success_of(child.env("SETPARK_DEBUG", "").env("SETPARK_TRACE", &missing)).stderr);
    assert_has(&errors, &format!("SETPARK_TRACE: cannot write a timeline to {missing:?}: No such file"));
}

#[test]
fn each_word_prints_its_report_and_none_prints_nothing() {
    let mut child = child_test(|| {
        crate::events::listen(|fields| eprintln!("event {}", fields["message"]));
        setpark::run(|| {
            let a = Mutex::new(());
            let b = Mutex::new(());
            drop((a.lock(), b.lock()));
            drop((b.lock(), a.lock()));
        });
    });
    let reports = [("order", "setpark: lock order:"), ("stats", "setpark: lock statistics"), ("events", "event spawn")];
    for words in ["", "order", "stats", "events", "stats, order,events"] {
        let stderr = text(&success_of(child.env("SETPARK_DEBUG", words)).stderr);
        for (word, report) in reports {
            assert_eq!(stderr.matches(report).count(), usize::from(words.contains(word)), "{words}: {stderr}");
        }
    }
}

#[test]
fn the_trace_is_completed_by_an_exit_from_a_green_thread_and_not_by_a_forked_child() {
    let mut child = child_test(|| {
        setpark::run(|| {
            // SAFETY: the child only exits, and the status is writable.
            unsafe {
                let (child, mut status) = (libc::fork(), -1);
                if child == 0 {
                    libc::exit(0);
                }
                assert_eq!((libc::waitpid(child, &mut status, 0), status), (child, 0));
            }
            named("last").spawn(|| process::exit(0)).unwrap().join().unwrap();
        });
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(text(&success_of(child.env("SETPARK_TRACE", file.path())).stderr), "");
    assert!(Trace::read(file.path()).runs().any(|run| run["name"] == "last"));
}

#[test]
fn sigquit_dumps_a_deadlocked_program_which_goes_on() {
    let mut child = child_test(|| {
        static LOCK: Mutex<()> = Mutex::new(());
        static NEVER: Semaphore = Semaphore::new(0);
        let holder = named("holder").spawn(|| drop((io::stderr().lock(), LOCK.lock(), NEVER.wait()))).unwrap();
        await_state(holder.thread().id(), State::Parked);
        let poster = named("poster").spawn(|| drop((LOCK.lock(), NEVER.post()))).unwrap();
        await_state(poster.thread().id(), State::Parked);
        println!("\nstuck");
        io::read_to_string(io::stdin()).unwrap();
    });
    child.env("SETPARK_DEBUG", "dump,stats").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    within_deadline("", || {
        let mut child = child.spawn().unwrap();
        let mut stdout = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(stdout.any(|line| line.unwrap() == "stuck"));
        let mut stderr = BufReader::new(child.stderr.take().unwrap());
        for _ in 0..2 {
            // SAFETY: the child is ours, and has not been waited for.
            unsafe { libc::kill(child.id() as i32, libc::SIGQUIT) };
            let lines = stderr.by_ref().lines().map(Result::unwrap);
            let dump = Vec::from_iter(lines.take_while(|line| !line.contains("lock statistics"))).join("\n");
            assert_has(line_of(&dump, "setpark: "), "2 parked");
            assert_has(&dump, "\"holder\" waits for the Semaphore");
            assert!(dump.lines().any(|line| line.contains("\"poster\" waits for") && line.ends_with("\"holder\"")));
        }
        assert!(child.wait().unwrap().success());
    });
}
