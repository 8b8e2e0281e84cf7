//! When the machine has no more to give, `spawn` says which limit it met and the running threads go on.

use crate::support::*;
use setpark::sync::{Arc, Semaphore};
use setpark::{Runtime, thread};
use std::{fs, io::ErrorKind, ptr};

/// Spawns waiting threads until that fails with an error that names `limit`, and returns how many there were.
///
/// Calls `at_peak` once all have started. Then they all end, and there is room again.
fn exhaust(limit: &str, at_peak: impl FnOnce()) -> usize {
    let (gates, mut threads) = (Arc::new([Semaphore::new(0), Semaphore::new(0)]), Vec::with_capacity(40_000));
    let error = loop {
        let gates = gates.clone();
        match thread::Builder::new().spawn(move || (gates[0].post(), gates[1].wait())) {
            Ok(thread) => threads.push(thread),
            Err(error) => break error,
        }
        assert!(threads.len() < 40_000, "there seems to be no limit");
    };
    assert_eq!(error.kind(), ErrorKind::OutOfMemory);
    assert!(error.to_string().contains(limit), "{error}");
    threads.iter().for_each(|_| gates[0].wait());
    at_peak();
    threads.iter().for_each(|_| gates[1].post());
    let count = threads.len();
    assert!(threads.into_iter().all(|thread| thread.join().is_ok()));
    wait_until(|| thread::Builder::new().spawn(|| ()).is_ok_and(|thread| thread.join().is_ok()));
    count
}

fn exhaust_rlimit(resource: libc::__rlimit_resource_t, used: &str, name: &str) {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            set_limit(resource, (status(used) << 10) + (2 << 30));
            // Running threads can still allocate.
            let count = runtime.run(|| exhaust(name, || _ = std::hint::black_box(vec![1u8; 1 << 20])));
            assert!((100..1024).contains(&count), "{count} threads");
        });
    });
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}

#[test]
fn spawn_names_the_limit_on_address_space() {
    exhaust_rlimit(libc::RLIMIT_AS, "VmSize", "ulimit -v");
}

#[test]
fn spawn_names_the_limit_on_data() {
    exhaust_rlimit(libc::RLIMIT_DATA, "VmData", "ulimit -d");
}

#[test]
fn spawn_names_the_limit_on_mappings() {
    let limit: usize = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap().trim().parse().unwrap();
    if limit > 2 << 20 {
        return println!("skipped: {limit} mappings would take too long to use up");
    }
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            // The program has taken all but about 2,000.
            let pages = limit - 2000 - fs::read_to_string("/proc/self/maps").unwrap().lines().count();
            // SAFETY: the mapping is new, and is never used.
            unsafe {
                let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
                let start = libc::mmap(ptr::null_mut(), pages << 12, libc::PROT_NONE, kind, -1, 0);
                for page in (0..pages).step_by(2) {
                    assert_eq!(libc::mprotect(start.byte_add(page << 12), 1 << 12, libc::PROT_READ), 0);
                }
            }
            let count = runtime.run(|| exhaust("vm.max_map_count", || ()));
            assert!((500..1000).contains(&count), "{count} threads");
        });
    });
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick).env("SETPARK_GUARDS", "mprotect")));
}

/// Makes `/proc/meminfo` describe a machine of 128 MiB that runs only this process.
const SMALL_MACHINE: &str = r#"
    #define _GNU_SOURCE
    #include <stdio.h>
    #include <stdlib.h>
    #include <string.h>
    #include <sys/mman.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    int open64(const char *path, int flags, int mode) {
        if (strcmp(path, "/proc/meminfo")) return syscall(SYS_open, path, flags, mode);
        char status[2048] = {0};
        int file = syscall(SYS_open, "/proc/self/status", 0);
        if (read(file, status, sizeof status - 1) < 0) abort();
        close(file);
        long left = 131072 - atol(strstr(status, "VmRSS:") + 6) - atol(strstr(status, "VmPTE:") + 6);
        file = memfd_create("meminfo", 0);
        dprintf(file, "MemTotal: 131072 kB\nMemAvailable: %ld kB\n", left < 0 ? 0 : left);
        lseek(file, 0, SEEK_SET);
        return file;
    }"#;

#[test]
fn spawn_fails_before_memory_runs_out_but_not_for_a_burst_of_short_threads() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            // Five times as many as could be alive at once.
            assert_eq!(runtime.run(|| in_threads(50_000, |_| ())).len(), 50_000);
            let fits = || assert!(footprint() < 128 << 20, "{} bytes", footprint());
            let count = runtime.run(|| exhaust("MemAvailable", fits));
            assert!(count > 3000, "{count} threads");
        });
    });
    child.env("LD_PRELOAD", c_library(SMALL_MACHINE, &[]));
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}

#[test]
fn an_absurd_stack_size_is_refused() {
    everywhere(|_| {
        let error = thread::Builder::new().stack_size(usize::MAX).spawn(|| ()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains("at most 64 GiB"), "{error}");
    });
}

#[test]
fn a_runtime_that_cannot_start_says_why_and_leaves_no_kernel_thread() {
    success_of(&mut child_test(|| {
        within_deadline("a failed start", || {
            drop(Runtime::builder().cpus(1).build().unwrap());
            wait_until(|| runtime_tasks().is_empty());
            set_limit(libc::RLIMIT_AS, (status("VmSize") << 10) + (16 << 20));
            let error = Runtime::builder().cpus(1000).build().unwrap_err().to_string();
            assert!(error.contains("1000 CPUs") && error.contains("ulimit -v"), "{error}");
            set_limit(libc::RLIMIT_AS, usize::MAX);
            wait_until(|| runtime_tasks().is_empty());
        });
        on_cpus(2, || assert_eq!(in_threads(2, |index| index), [0, 1]));
    }));
}

#[test]
fn blocked_threads_get_spares_again_once_the_kernel_allows_it() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            let (gate, arrived) = (KernelGate::new(), Semaphore::new(0));
            // No new worker can have a timer.
            set_limit(libc::RLIMIT_SIGPENDING, 0);
            std::thread::scope(|scope| {
                scope.spawn(|| runtime.run(|| in_threads(30, |_| (arrived.post(), gate.wait()))));
                let sleeps = kernel_sleeps();
                wait_until(|| kernel_sleeps() > sleeps + 1000);
                set_limit(libc::RLIMIT_SIGPENDING, usize::MAX);
                (0..30).for_each(|_| arrived.wait());
                gate.admit(30);
            });
        });
    });
    for tick in TICKS {
        let said = text(&success_of(child.env(TICK, tick)).stderr);
        assert_eq!(said.matches("no spare worker could be started").count(), 1, "{said}");
    }
}

#[test]
fn spares_work_with_no_descriptor_free() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            let gate = KernelGate::new();
            set_limit(libc::RLIMIT_NOFILE, 0);
            let arrived = Semaphore::new(0);
            let role = |index| match index {
                10 => ((0..10).for_each(|_| arrived.wait()), gate.admit(10)),
                _ => (arrived.post(), gate.wait()),
            };
            runtime.run(|| in_threads(11, role));
        });
    });
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}
