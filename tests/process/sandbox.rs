//! Seccomp filters that kill, and emulators that accept a request and ignore it. Each test has a process of its own.

use crate::support::*;
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, c_long, sock_filter};
use setpark::{Runtime, thread};
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::{env, fs, mem, ptr};

fn step(code: u32, k: u32, skip_unless_equal: u8) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: skip_unless_equal, k }
}

/// Puts every kernel thread of the process under `filter`.
fn install(filter: &mut [sock_filter]) {
    install_with(libc::SECCOMP_FILTER_FLAG_TSYNC, filter);
}

/// With no flags, `filter` covers only the caller and the threads that it starts.
fn install_with(flags: libc::c_ulong, filter: &mut [sock_filter]) {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    set_limit(libc::RLIMIT_CORE, 0);
    // SAFETY: the filter is that long.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program), 0);
    }
}

/// Ends the process at any call but these, and says which it was.
fn allow_only(calls: impl Iterator<Item = c_long>) {
    extern "C" fn report(_: i32, info: &[i32; 8], _: usize) {
        eprintln!("system call {} is not listed", info[6]);
        std::process::exit(1);
    }
    // SAFETY: all zeroes is a valid action, and the handler has the signature that `SA_SIGINFO` asks for.
    unsafe {
        let action =
            libc::sigaction { sa_sigaction: report as *const () as _, sa_flags: libc::SA_SIGINFO, ..mem::zeroed() };
        libc::sigaction(libc::SIGSYS, &action, ptr::null_mut());
    }
    let mut filter = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for call in calls {
        filter.extend([step(BPF_JMP | BPF_JEQ, call as u32, 1), step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0)]);
    }
    filter.push(step(BPF_RET, libc::SECCOMP_RET_TRAP, 0));
    install(&mut filter);
}

macro_rules! calls {
    ($($call:ident)*) => { [$((stringify!($call), libc::$call)),*] };
}

/// The calls that the manual says the runtime needs.
fn listed_calls() -> impl Iterator<Item = c_long> {
    let manual = include_str!("../../docs/processes.md");
    let calls = calls! {
        SYS_brk SYS_mmap SYS_mprotect SYS_munmap SYS_mremap SYS_madvise SYS_clone SYS_clone3 SYS_exit SYS_rseq
        SYS_set_robust_list SYS_gettid SYS_getpid SYS_getrandom SYS_futex SYS_sched_yield SYS_nanosleep
        SYS_clock_nanosleep SYS_clock_gettime SYS_rt_sigaction SYS_rt_sigprocmask SYS_rt_sigreturn SYS_sigaltstack
        SYS_tgkill SYS_timer_create SYS_timer_settime SYS_timer_delete SYS_restart_syscall SYS_epoll_create1
        SYS_epoll_ctl SYS_epoll_pwait SYS_ppoll SYS_eventfd2 SYS_fcntl SYS_dup3 SYS_openat SYS_read SYS_pread64 SYS_write SYS_close
        SYS_close_range SYS_statx SYS_newfstatat SYS_fstat SYS_lseek SYS_sched_getaffinity SYS_prlimit64 SYS_getrusage SYS_getsockopt SYS_getsockname SYS_getpeername
    };
    calls.into_iter().map(|(name, number)| {
        assert!(manual.contains(&format!("`{}`", &name["SYS_".len()..])), "the manual does not list {name}");
        number
    })
}

/// The calls that `tour` makes for its own ends, and those that name a backtrace's frames.
const TOURS_CALLS: [c_long; 9] = [
    cfg_select! { target_arch = "x86_64" => libc::SYS_readlink, _ => libc::SYS_readlinkat },
    libc::SYS_exit_group,
    libc::SYS_pipe2,
    libc::SYS_socketpair,
    libc::SYS_sendto,
    libc::SYS_recvfrom,
    libc::SYS_ioctl,
    libc::SYS_getdents64,
    libc::SYS_getcwd,
];

/// Has the runtime preempt, hire spares, poll a socket, map stacks and take a dump.
fn tour(runtime: &Runtime) {
    runtime.run(|| {
        in_threads(4, |_| migrate());
        beside_spinners(3, || thread::sleep(5 * MS));
        let (mut near, mut far) = setpark::net::unix::UnixStream::pair().unwrap();
        let reader = thread::spawn(move || far.read(&mut [0]).unwrap());
        let barrier = setpark::sync::Barrier::new(1500);
        in_threads(1500, |_| barrier.wait());
        let dump = setpark::debug::dump();
        near.write_all(b"x").unwrap();
        assert_eq!(reader.join().unwrap(), 1);
        assert!(!dump.to_string().contains("no backtraces"), "{dump}");
    });
}

#[test]
fn the_calls_that_the_manual_lists_are_enough() {
    let mut child = child_test(|| {
        allow_only(listed_calls().chain(TOURS_CALLS));
        with_runtime(chosen_tick(), |runtime| {
            tour(runtime);
            assert!(!runtime_tasks().is_empty(), "kernel threads keep their names");
        });
    });
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}

#[test]
fn a_filter_that_comes_after_the_start_needs_only_prctl_more() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            // A thread that found no filter a moment before this one came may still make its call.
            runtime.run(|| ());
            let sleeps = || (kernel_sleeps(), thread::sleep(20 * MS), kernel_sleeps());
            wait_until(|| matches!(sleeps(), (before, (), after) if before == after));
            allow_only(listed_calls().chain(TOURS_CALLS).chain([libc::SYS_prctl]));
            tour(runtime);
        });
    });
    success_of(child.env(TICK, TICKS[0]));
}

#[test]
fn a_filter_is_assumed_where_there_is_no_proc() {
    let mut child = child_test(|| {
        let mut filter = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
        let missing = (libc::SYS_openat, libc::SECCOMP_RET_ERRNO | libc::ENOENT as u32);
        let optional = [libc::SYS_prctl, libc::SYS_sched_getattr].map(|call| (call, libc::SECCOMP_RET_KILL_PROCESS));
        for (call, action) in optional.into_iter().chain([missing]) {
            filter.extend([step(BPF_JMP | BPF_JEQ, call as u32, 1), step(BPF_RET, action, 0)]);
        }
        filter.push(step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
        let builder = chosen_tick();
        install(&mut filter);
        // With no deadline's thread, as std would name that with `prctl`.
        builder.without_capture().build().unwrap().run(|| in_threads(4, |_| migrate()));
    });
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}

/// Has `call` succeed and do nothing whenever its third argument is `request`.
fn ignore(call: c_long, request: i32) {
    install(&mut [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, call as u32, 3),
        step(BPF_LD | BPF_W | BPF_ABS, 32, 0),
        step(BPF_JMP | BPF_JEQ, request as u32, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ]);
}

const MADV_GUARD_INSTALL: i32 = 102;

#[test]
fn an_overflow_is_caught_where_the_guard_advice_is_ignored() {
    let mut child = child_test(|| {
        let small = || thread::Builder::new().stack_size(64 << 10);
        if env::var("WHEN").unwrap() == "later" {
            small().spawn(|| ()).unwrap().join().unwrap();
        }
        ignore(libc::SYS_madvise, MADV_GUARD_INSTALL);
        let parked = std::sync::Arc::new(setpark::sync::Barrier::new(21));
        for parked in [(); 20].map(|()| parked.clone()) {
            small().spawn(move || (parked.wait(), thread::park())).unwrap();
        }
        parked.wait();
        // It exits at once, before any neighbour can trip over the damage.
        small().spawn(|| std::process::exit(recurse::<1024>(256) as i32 - 256)).unwrap().join().unwrap()
    });
    for when in ["first", "later"] {
        let output = output_of(child.env("WHEN", when));
        assert_eq!(output.status.signal(), Some(libc::SIGABRT), "{when}");
        assert_mentions(&text(&output.stderr), &["has overflowed its stack"]);
    }
}

#[test]
fn no_thread_starts_where_no_guard_works() {
    success_of(&mut child_test(|| {
        ignore(libc::SYS_madvise, MADV_GUARD_INSTALL);
        ignore(libc::SYS_mprotect, libc::PROT_NONE);
        assert_mentions(
            &thread::Builder::new().spawn(|| ()).unwrap_err().to_string(),
            &["guard", "SETPARK_THREADS=os"],
        );
    }));
}

#[test]
fn a_child_is_told_from_its_parent_where_the_fork_advice_is_ignored() {
    success_of(&mut child_test(|| {
        ignore(libc::SYS_madvise, libc::MADV_WIPEONFORK);
        let in_child = || thread::spawn(|| 42).join().unwrap();
        assert_eq!(setpark::run(|| crate::children::forked(in_child)).code(), Some(42));
    }));
}

#[test]
fn the_runtime_takes_no_descriptor_while_it_hires_spares_and_maps_stacks() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            let busy = || {
                let barrier = setpark::sync::Barrier::new(3000);
                in_threads(3000, |_| barrier.wait());
                in_threads(20, |_| (0..10).for_each(|_| _ = poll_in_kernel(&mut [], Some(2 * MS))));
            };
            runtime.run(|| in_threads(20, |_| migrate()));
            let (lowest, done) = (open_and_close(), std::sync::atomic::AtomicBool::new(false));
            std::thread::scope(|scope| {
                scope.spawn(|| (runtime.run(busy), done.store(true, std::sync::atomic::Ordering::SeqCst)));
                while !done.load(std::sync::atomic::Ordering::SeqCst) {
                    assert_eq!(open_and_close(), lowest);
                }
            });
        });
    });
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}

#[test]
fn malloc_has_counted_the_cores_by_the_end_of_start_up() {
    success_of(&mut child_test(|| {
        with_runtime(Runtime::builder().cpus(1), |runtime| runtime.run(|| ()));
        let mut kill_at_open = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ, libc::SYS_openat as u32, 1),
            step(BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0),
            step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ];
        // The runtime's last kernel threads may still open files, in descriptor tables of their own.
        install_with(0, &mut kill_at_open);
        // Each of these threads needs an arena, as a spare does.
        let barrier = std::sync::Barrier::new(20);
        std::thread::scope(|scope| {
            (0..20).for_each(|_| _ = scope.spawn(|| (std::hint::black_box(Box::new(0)), barrier.wait())));
        });
    }));
}

/// The lowest free descriptor.
fn open_and_close() -> i32 {
    std::os::fd::AsRawFd::as_raw_fd(&fs::File::open("/dev/null").unwrap())
}
