//! Which engine a build has, and its settings.

use crate::support::*;
use setpark::{Runtime, thread};
use std::io::ErrorKind;

const HAS_GREEN: bool = cfg!(all(
    target_os = "linux",
    target_env = "gnu",
    not(target_feature = "crt-static"),
    any(target_arch = "x86_64", target_arch = "aarch64")
));

#[test]
fn a_program_can_ask_which_engine_it_has() {
    let mut child = child_test(|| {
        let runtime = Runtime::builder().build().unwrap();
        assert_eq!((runtime.is_green(), runtime.run(thread::is_green)), (HAS_GREEN, HAS_GREEN));
        assert!(!thread::is_green());
    });
    assert_eq!(text(&success_of(child.env_remove("SETPARK_THREADS")).stderr), "");
}

#[test]
fn insisting_on_green_threads_gives_them_or_a_clear_error() {
    let mut child = child_test(|| match Runtime::builder().build() {
        Ok(runtime) => assert!(HAS_GREEN && runtime.is_green()),
        Err(error) => {
            assert_eq!((HAS_GREEN, error.kind()), (false, ErrorKind::Unsupported), "{error}");
            assert_mentions(&error.to_string(), &["SETPARK_THREADS=green", std::env::consts::OS, "unset it"]);
        }
    });
    success_of(child.env("SETPARK_THREADS", "green"));
}

#[test]
fn a_malformed_choice_of_engine_is_named() {
    let mut child = child_test(|| {
        assert_mentions(&Runtime::builder().build().unwrap_err().to_string(), &["SETPARK_THREADS", "purple"]);
    });
    success_of(child.env("SETPARK_THREADS", "purple"));
}

#[test]
fn absurd_settings_are_refused() {
    for builder in [Runtime::builder().cpus(0), Runtime::builder().stack_size(usize::MAX)] {
        assert_eq!(builder.build().unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    crate::run(|| {
        let error = thread::Builder::new().stack_size(usize::MAX).spawn(|| ()).unwrap_err();
        assert_mentions(&error.to_string(), &["stack_size"]);
    });
}
