//! The first spawn may come from anywhere, and a start that fails for want of something is tried again.

use crate::support::*;
use setpark::thread::{self, JoinHandle};
use std::sync::{Barrier, Mutex};
use std::{env, ffi::c_void};

static STARTED: Mutex<Option<JoinHandle<i32>>> = Mutex::new(None);

/// It does not join: a thread needs the loader's lock to register a destructor, as std's do.
extern "C" fn start() {
    *STARTED.lock().unwrap() = Some(thread::spawn(kernel_tid));
}

fn join_the_started_thread() {
    STARTED.lock().unwrap().take().unwrap().join().unwrap();
    assert!(!runtime_tasks().is_empty());
}

/// Loads a library whose constructor calls `hook`.
fn load_with(hook: extern "C" fn()) {
    const SOURCE: &str = r#"
        #include <stdlib.h>
        __attribute__((constructor)) static void call(void) { ((void (*)(void))strtoull(getenv("HOOK"), 0, 10))(); }"#;
    let path = c_library(SOURCE, &[]);
    // SAFETY: no other thread reads the environment yet.
    unsafe { env::set_var("HOOK", (hook as usize).to_string()) };
    Library::open(&path);
}

#[test]
fn the_first_spawn_may_come_from_a_librarys_constructor() {
    success_of(&mut child_test(|| (load_with(start), join_the_started_thread()).1));
}

#[test]
fn the_first_spawn_may_come_from_a_callback_of_the_loader() {
    unsafe extern "C" fn visit(_: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> i32 {
        start();
        1
    }
    success_of(&mut child_test(|| {
        // SAFETY: the callback ignores its arguments.
        unsafe { libc::dl_iterate_phdr(Some(visit), std::ptr::null_mut()) };
        join_the_started_thread();
    }));
}

#[test]
fn a_constructor_may_spawn_while_another_threads_first_spawn_waits_for_the_loader() {
    static MEET: Barrier = Barrier::new(2);
    static RIVAL: Mutex<i32> = Mutex::new(0);
    extern "C" fn start_second() {
        MEET.wait();
        MEET.wait();
        let rival = format!("/proc/self/task/{}/stat", RIVAL.lock().unwrap());
        wait_until(|| std::fs::read_to_string(&rival).unwrap().contains(") S "));
        start();
    }
    success_of(&mut child_test(|| {
        let (ready, is_ready) = std::sync::mpsc::channel();
        let rival = std::thread::spawn(move || {
            *RIVAL.lock().unwrap() = kernel_tid();
            ready.send(()).unwrap();
            MEET.wait();
            MEET.wait();
            thread::spawn(|| ()).join().unwrap();
        });
        is_ready.recv().unwrap();
        load_with(start_second);
        rival.join().unwrap();
        join_the_started_thread();
    }));
}

#[test]
fn a_start_that_the_kernel_refused_is_an_error_and_is_not_remembered() {
    let mut child = child_test(|| {
        let room: usize = env::var("ROOM").unwrap().parse().unwrap();
        set_limit(libc::RLIMIT_AS, (status("VmSize") + room) << 10);
        let refused = thread::Builder::new().spawn(|| ());
        set_limit(libc::RLIMIT_AS, usize::MAX);
        assert_mentions(&refused.unwrap_err().to_string(), &["ulimit -v"]);
        start();
        join_the_started_thread();
    });
    // Each of these runs out at another step.
    for kib in ["0", "300", "600", "900", "1500"] {
        assert_eq!(text(&success_of(child.env_remove("SETPARK_THREADS").env("ROOM", kib)).stderr), "");
    }
}

#[test]
fn a_start_that_finds_no_pthread_key_is_an_error_and_is_not_remembered() {
    let mut child = child_test(|| {
        let (mut key, mut last) = (0, 0);
        // SAFETY: `key` is writable, and no key has a destructor.
        while unsafe { libc::pthread_key_create(&mut key, None) } == 0 {
            last = key;
        }
        assert_mentions(&thread::Builder::new().spawn(|| ()).unwrap_err().to_string(), &["PTHREAD_KEYS_MAX"]);
        // SAFETY: the key is ours, and unused.
        unsafe { libc::pthread_key_delete(last) };
        start();
        join_the_started_thread();
    });
    assert_eq!(text(&success_of(child.env_remove("SETPARK_THREADS")).stderr), "");
}
