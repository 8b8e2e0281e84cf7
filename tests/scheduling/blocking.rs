//! A thread that blocks in the kernel stalls no other.

use crate::support::*;
use setpark::sync::{Mutex, Semaphore};
use setpark::thread;
use std::io::{ErrorKind, Read, Write};
use std::net::ToSocketAddrs;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// Has `count` threads call `block`, and calls `release` once all of them have come to it.
fn overlap(count: usize, block: impl Fn() + Sync, release: impl FnOnce()) {
    let arrived = AtomicUsize::new(0);
    thread::scope(|scope| {
        for _ in 0..count {
            scope.spawn(|| {
                arrived.fetch_add(1, SeqCst);
                block();
            });
        }
        wait_until(|| arrived.load(SeqCst) == count);
        release();
    });
}

/// A negative time means for ever, as it does to libc's `poll`. The error is `errno`.
fn poll(gate: &KernelGate, milliseconds: i32) -> Result<usize, i32> {
    let timeout = u32::try_from(milliseconds).ok().map(|count| count * MS);
    gate.poll(timeout).map_err(|error| error.raw_os_error().unwrap())
}

#[test]
fn a_thousand_blocked_reads_overlap() {
    on_runtimes(
        |builder| builder,
        |runtime, cpus| {
            let gate = KernelGate::new();
            let release = || {
                // The last few may have been preempted on their way into the call.
                wait_until(|| runtime.metrics().spares + cpus > 1000);
                gate.admit(1000);
            };
            runtime.run(|| overlap(1000, || gate.wait(), release));
        },
    );
}

#[test]
fn blocked_polls_stall_nobody() {
    everywhere(|cpus| {
        let gate = KernelGate::new();
        let block = || {
            while poll(&gate, -1) == Err(libc::EINTR) {}
            assert_eq!(poll(&gate, 0).unwrap_or(1), 1);
        };
        overlap(4 * cpus, block, || gate.admit(1));
    });
}

#[test]
fn waiting_for_a_child_stalls_nobody() {
    everywhere(|cpus| {
        let mut children: Vec<_> =
            (0..=cpus).map(|_| Command::new("cat").stdin(Stdio::piped()).spawn().unwrap()).collect();
        let inputs: Vec<_> = children.iter_mut().map(|child| child.stdin.take()).collect();
        let children = Mutex::new(children);
        let block = || {
            let mut child = children.lock().unwrap().pop().unwrap();
            assert!(child.wait().unwrap().success());
        };
        overlap(cpus + 1, block, || drop(inputs));
    });
}

#[test]
fn a_slow_name_lookup_stalls_nobody() {
    // Stands in for a name server that answers only once four callers are waiting for it.
    const SLOW_RESOLVER: &str = r#"
        #define _GNU_SOURCE
        #include <dlfcn.h>
        #include <netdb.h>
        #include <pthread.h>
        static pthread_barrier_t four;
        __attribute__((constructor)) static void start(void) { pthread_barrier_init(&four, 0, 4); }
        int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints, struct addrinfo **found) {
            pthread_barrier_wait(&four);
            return ((__typeof__(&getaddrinfo))dlsym(RTLD_NEXT, "getaddrinfo"))(name, port, hints, found);
        }"#;
    let look_up = |_| assert!(("localhost", 80).to_socket_addrs().unwrap().all(|address| address.ip().is_loopback()));
    let mut child = child_test(|| on_cpus(1, || _ = in_threads(32, look_up)));
    success_of(child.env("LD_PRELOAD", c_library(SLOW_RESOLVER, &[])));
}

#[test]
fn the_parked_holder_of_a_c_lock_runs_though_every_worker_waits_for_it() {
    everywhere(|cpus| {
        let (c_lock, inner, passed) = (CMutex::plain(), Mutex::new(()), AtomicUsize::new(0));
        let (held, inner_guard) = (Semaphore::new(0), inner.lock().unwrap());
        thread::scope(|scope| {
            scope.spawn(|| {
                c_lock.lock();
                held.post();
                drop(inner.lock());
                thread::sleep(2 * MS);
                assert_eq!(passed.load(SeqCst), 0);
                c_lock.unlock();
            });
            held.wait();
            let block = || {
                c_lock.lock();
                passed.fetch_add(1, SeqCst);
                c_lock.unlock();
            };
            overlap(3 * cpus, block, || drop(inner_guard));
        });
        assert_eq!(passed.into_inner(), 3 * cpus);
    });
}

#[test]
fn a_thread_preempted_under_a_c_lock_gets_to_release_it() {
    everywhere(|cpus| {
        let (c_lock, count, arrived) = (CMutex::plain(), AtomicUsize::new(0), AtomicUsize::new(0));
        in_threads(4 * cpus, |_| {
            arrived.fetch_add(1, SeqCst);
            c_lock.lock();
            let seen = count.load(SeqCst);
            // The first holder never lets go of its CPU, and all the others must have had one before it goes on.
            while arrived.load(SeqCst) != 4 * cpus {}
            count.store(seen + 1, SeqCst);
            c_lock.unlock();
        });
        assert_eq!(count.into_inner(), 4 * cpus);
    });
}

#[test]
fn at_the_cap_on_spares_the_runtime_says_so_once_and_goes_on() {
    let output = success_of(&mut child_test(|| {
        for builder in both_ticks(1) {
            with_runtime(builder.max_spares(3), |runtime| {
                let (gate, log) = (KernelGate::new(), tempfile::NamedTempFile::new().unwrap());
                // SAFETY: both descriptors are open, and this process has only this test.
                unsafe { libc::dup2(log.as_file().as_raw_fd(), 2) };
                let said = || std::fs::read_to_string(log.path()).unwrap();
                std::thread::scope(|scope| {
                    scope.spawn(|| runtime.run(|| in_threads(20, |_| gate.wait())));
                    wait_until(|| !said().is_empty());
                    for _ in 0..20 {
                        assert_eq!(runtime.metrics().spares, 3);
                        gate.admit(1);
                        thread::sleep(MS);
                    }
                });
                print!("{}", said());
            });
        }
    }));
    assert_eq!(text(&output.stdout).matches("all 3 spare workers are in use").count(), 2, "once for each runtime");
}

#[test]
fn timers_are_served_after_one_wakes_a_thread_that_never_gives_way() {
    for builder in cpu_counts().into_iter().flat_map(with_and_without_ticks) {
        with_runtime(builder, |runtime| {
            let (gate, done) = (KernelGate::new(), AtomicBool::new(false));
            let stays: [&(dyn Fn() + Sync); 2] = [&|| gate.wait(), &|| spin_until(&done)];
            let releases: [&(dyn Fn() + Sync); 2] = [&|| gate.admit(1), &|| done.store(true, SeqCst)];
            for (stay, release) in stays.into_iter().zip(releases) {
                let woke = AtomicBool::new(false);
                let role = |index| {
                    if index == 0 {
                        thread::sleep(5 * MS);
                        woke.store(true, SeqCst);
                        return stay();
                    }
                    thread::sleep(10 * MS);
                    wait_until(|| woke.load(SeqCst));
                    (0..5).for_each(|_| thread::sleep(MS));
                    release();
                };
                runtime.run(|| in_threads(2, role));
            }
        });
    }
}

#[test]
fn of_two_sleepers_that_are_due_together_neither_waits_for_the_other_to_give_way() {
    for builder in cpu_counts().into_iter().flat_map(with_and_without_ticks) {
        with_runtime(builder, |runtime| {
            let (due, awake) = (std::time::Instant::now() + 20 * MS, [(); 2].map(|()| AtomicBool::new(false)));
            let role = |index: usize| {
                // Never zero, which would be a yield.
                thread::sleep(due.saturating_duration_since(std::time::Instant::now()) + 5 * MS);
                awake[index].store(true, SeqCst);
                spin_until(&awake[1 - index]);
            };
            runtime.run(|| in_threads(2, role));
        });
    }
}

#[test]
fn system_calls_between_computations_never_see_eintr_on_the_default_clock() {
    for cpus in cpu_counts() {
        let [default_tick, _] = both_ticks(cpus);
        let work = |_| {
            let (quiet, mut file) = (KernelGate::new(), tempfile::tempfile().unwrap());
            let (mut reader, mut writer) = std::io::pipe().unwrap();
            let kind = |result: std::io::Result<usize>| result.map_err(|error| error.kind());
            for _ in 0..30 {
                compute_for(MS / 2);
                assert_eq!(kind(file.write(&[1; 4096])), Ok::<_, ErrorKind>(4096));
                assert_eq!(kind(writer.write(&[1; 8])), Ok(8));
                assert_eq!(kind(reader.read(&mut [0; 8])), Ok(8));
                // The kernel never restarts this one.
                assert_eq!(poll(&quiet, 1), Ok(0));
            }
        };
        with_runtime(default_tick, |runtime| runtime.run(|| in_threads(6, work)));
    }
}

#[test]
fn a_wall_clock_tick_lets_a_call_with_a_timeout_end() {
    everywhere(|_| {
        // SAFETY: there are no entries to read.
        let wait = || if unsafe { libc::poll(std::ptr::null_mut(), 0, 20) } == 0 { Ok(0) } else { Err(errno()) };
        let mut tries = std::iter::repeat_with(wait);
        assert_eq!(tries.find(|result| *result != Err(libc::EINTR)), Some(Ok(0)));
    });
}

#[test]
fn std_locks_channels_and_sleeps_work_among_green_threads() {
    use std::sync::{Barrier, Mutex, OnceLock, RwLock, mpsc};
    on_runtimes(
        |builder| builder,
        |runtime, _| {
            let (barrier, total, pair) = (Barrier::new(100), Mutex::new(0), RwLock::new((0, 0)));
            let (once, (sender, receiver)) = (OnceLock::new(), mpsc::channel());
            let work = |index| {
                let first = *once.get_or_init(|| (std::thread::sleep(MS), index).1);
                barrier.wait();
                for _ in 0..3 {
                    let mut total = total.lock().unwrap();
                    std::thread::yield_now();
                    *total += 1;
                }
                let mut halves = pair.write().unwrap();
                halves.0 += 1;
                thread::yield_now();
                halves.1 += 1;
                drop(halves);
                assert!(pair.read().is_ok_and(|halves| halves.0 == halves.1));
                sender.send(first).unwrap();
            };
            runtime.run(|| in_threads(100, work));
            assert_eq!(total.into_inner().unwrap(), 300);
            assert_eq!(receiver.try_iter().collect::<Vec<_>>(), [*once.get().unwrap(); 100]);
        },
    );
}

#[cfg(feature = "routing")]
#[test]
fn routing_parks_std_waits_with_no_spare_worker() {
    on_runtimes(
        |builder| builder.max_spares(0),
        |runtime, _| {
            let (barrier, awake) = (std::sync::Barrier::new(500), AtomicUsize::new(0));
            let work = |_| {
                barrier.wait();
                awake.fetch_add(1, SeqCst);
                while awake.load(SeqCst) != 500 {
                    std::thread::sleep(MS);
                }
            };
            assert_eq!(runtime.run(|| in_threads(500, work)).len(), 500);
        },
    );
}
