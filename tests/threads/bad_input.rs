//! Bad settings get an error that names the cause and the fix.

use crate::support::*;
use setpark::{Builder, Runtime, thread};
use std::os::unix::ffi::OsStrExt;
use std::{env, ffi::OsStr, io::ErrorKind, time::Duration};

#[track_caller]
fn assert_refused(builder: Builder, words: &[&str]) {
    let error = builder.build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert_mentions(&error.to_string(), words);
}

#[test]
fn zero_or_absurd_cpus_are_refused() {
    for cpus in [0, 1025, usize::MAX] {
        assert_refused(Runtime::builder().cpus(cpus), &[&format!("{cpus} CPUs"), "from 1 to 1024"]);
    }
}

#[test]
fn a_zero_or_absurd_slice_is_refused() {
    for slice in [Duration::ZERO, Duration::from_nanos(1), Duration::from_secs(61), Duration::MAX] {
        assert_refused(
            Runtime::builder().time_slice(slice),
            &[&format!("slice of {slice:?}"), "time_slice from", "to 60s"],
        );
    }
}

#[test]
fn an_absurd_stack_size_is_refused() {
    for size in [(64 << 30) + 1, 1 << 62, usize::MAX] {
        let words = [&format!("stack size of {size}"), "at most 64 GiB"];
        assert_refused(Runtime::builder().stack_size(size), &words);
        assert_mentions(&thread::Builder::new().stack_size(size).spawn(|| ()).unwrap_err().to_string(), &words);
    }
}

#[test]
fn any_cap_on_spares_is_accepted() {
    with_runtime(Runtime::builder().max_spares(usize::MAX), |runtime| assert_eq!(runtime.run(|| 7), 7));
}

#[test]
fn a_malformed_variable_is_refused_until_it_is_mended() {
    success_of(&mut child_test(|| {
        let values: [&[u8]; 9] = [b"", b"0", b"-1", b"two", b"1.5", b" 2", b"2ms", b"99999999999999999999999", b"\xff"];
        for (name, range) in [("SETPARK_CPUS", "from 1 to 1024"), ("SETPARK_SLICE_US", "to 60000000")] {
            for value in values.map(OsStr::from_bytes) {
                // SAFETY: no other thread of this process uses the environment.
                unsafe { env::set_var(name, value) };
                let words = [name, &format!("{value:?}"), range, "unset it"];
                assert_refused(Runtime::builder(), &words);
                assert_mentions(&thread::Builder::new().spawn(|| ()).unwrap_err().to_string(), &words);
                assert_mentions(&panic_of(|| setpark::run(|| ())), &words);
            }
            // SAFETY: as above.
            unsafe { env::remove_var(name) };
        }
        assert_eq!(setpark::run(|| 7), 7);
    }));
}

#[test]
fn a_name_with_a_nul_panics_as_in_std() {
    assert_mentions(&panic_of(|| thread::Builder::new().name("a\0b".into()).spawn(|| ())), &["null bytes"]);
}
