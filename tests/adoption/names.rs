//! What std knows of a green thread: its name, and where the test harness wants its output.

use crate::{adopting, support::*};
use setpark::thread;
use std::{env, fs, process::Command};

const LONG_NAME: &str = "longer than the kernel's \"fifteen\" bytes";

/// The caller's name, as std and as setpark give it.
fn names() -> [Option<String>; 2] {
    [std::thread::current().name().map(String::from), thread::current().name().map(String::from)]
}

#[test]
fn std_and_setpark_agree_on_a_threads_name() {
    let both = |name: &str| [Some(name.to_owned()), Some(name.to_owned())];
    adopting(|| {
        assert_eq!(names(), both("main"));
        assert_eq!(
            thread::Builder::new().name(LONG_NAME.into()).spawn(names).unwrap().join().unwrap(),
            both(LONG_NAME)
        );
        let adopted = std::thread::Builder::new().name(LONG_NAME.into()).spawn(names);
        assert_eq!(adopted.unwrap().join().unwrap(), both(LONG_NAME));
        assert_eq!(thread::spawn(names).join().unwrap(), [None, None]);
        assert_eq!(std::thread::spawn(names).join().unwrap(), [None, None]);
    });
}

#[test]
fn a_threads_name_does_not_go_to_its_worker() {
    adopting(|| {
        let kernels_name = || fs::read_to_string("/proc/thread-self/comm").unwrap();
        let pthreads_name = || {
            let mut name = [0; 16];
            // SAFETY: the buffer is as long as we say, and the call ends it with a NUL.
            unsafe {
                assert_eq!(libc::pthread_getname_np(libc::pthread_self(), name.as_mut_ptr(), name.len()), 0);
                std::ffi::CStr::from_ptr(name.as_ptr()).to_owned()
            }
        };
        let named = thread::Builder::new().name("parser".into()).spawn(move || (kernels_name(), pthreads_name()));
        let (kernels, pthreads) = named.unwrap().join().unwrap();
        assert!(kernels.starts_with("setpark-"), "{kernels}");
        assert_eq!(pthreads, c"parser");
    });
}

#[test]
fn a_panic_message_names_its_thread() {
    let output = success_of(&mut child_test(|| {
        let parser = thread::Builder::new().name("parser".into()).spawn(|| panic!("on purpose"));
        parser.unwrap().join().unwrap_err();
    }));
    assert!(text(&output.stderr).contains("thread 'parser'"), "{}", text(&output.stderr));
}

/// Runs as a child of the next test.
#[test]
#[ignore = "fails on purpose"]
fn prints_and_fails() {
    thread::spawn(|| println!("from a thread that the test spawned")).join().unwrap();
    setpark::run(|| {
        thread::spawn(|| thread::scope(|scope| _ = scope.spawn(|| eprintln!("from a grandchild")))).join().unwrap();
        assert_eq!(1 + 1, 3, "from an assertion");
    });
}

#[test]
fn the_test_harness_captures_what_green_threads_print() {
    let mut child = Command::new(env::current_exe().unwrap());
    let output =
        output_of(child.args(["names::prints_and_fails", "--exact", "--ignored"]).env_remove("RUST_TEST_NOCAPTURE"));
    let stdout = text(&output.stdout);
    let (_, captured) = stdout.split_once("---- names::prints_and_fails stdout ----").expect(&stdout);
    for line in ["from a thread that the test spawned", "from a grandchild", "from an assertion"] {
        assert!(captured.contains(line), "{line:?} is not in {captured}");
    }
    assert_eq!(text(&output.stderr), "");
}
