//! The ways of running where the kernel or glibc lacks something, forced through the environment.

use crate::support::*;
use setpark::sync::{Condvar, Mutex, Semaphore};
use setpark::{Runtime, thread};
use std::{cell::Cell, collections::HashSet, env, fs};

/// Uses each part of the API, and returns whether every thread had a kernel thread of its own.
fn tour() -> bool {
    thread_local!(static OWN: Cell<usize> = const { Cell::new(0) });
    let (arrived, all_here, permits) = (Mutex::new(0), Condvar::new(), Semaphore::new(3));
    let tids = in_threads(100, |index| {
        OWN.set(index);
        *arrived.lock().unwrap() += 1;
        all_here.notify_all();
        drop(all_here.wait_while(arrived.lock().unwrap(), |arrived| *arrived < 100));
        let _permit = permits.acquire();
        thread::yield_now();
        assert_eq!(OWN.get(), index);
        kernel_tid()
    });
    let named = thread::Builder::new().name("named".into());
    let named = named.spawn(|| (thread::park(), thread::current().name().map(String::from)).1).unwrap();
    named.thread().unpark();
    assert_eq!(named.join().unwrap().as_deref(), Some("named"));
    assert!(thread::spawn(|| std::panic::resume_unwind(Box::new(7))).join().is_err_and(|panic| panic.is::<i32>()));
    beside_spinners(2, || thread::sleep(MS));
    HashSet::<_>::from_iter(tids).len() == 100
}

/// What a child that takes the tour on OS threads says on stderr.
fn on_os_threads(set_up: impl FnOnce(&mut std::process::Command)) -> String {
    let mut child = child_test(|| {
        everywhere(|_| assert!(tour()));
        // A runtime's settings reach the threads that its own spawn.
        let roomy = Runtime::builder().stack_size(16 << 20).build().unwrap();
        assert_eq!(roomy.run(|| thread::spawn(|| recurse::<4096>(1000)).join().unwrap()), 1000);
    });
    set_up(child.env_remove("SETPARK_THREADS"));
    text(&success_of(&mut child).stderr)
}

/// Describes `struct pthread` wrongly, as a glibc that had changed it might.
const CHANGED_GLIBC: &str = "const unsigned _thread_db_pthread_tid[3] = {32, 1, 16};";

#[test]
fn os_threads_can_be_asked_for() {
    let said = on_os_threads(|child| _ = child.env("SETPARK_THREADS", "os"));
    assert_eq!(said, "setpark: each thread gets an OS thread, because SETPARK_THREADS=os asks for it\n");
}

#[test]
fn a_glibc_that_fails_a_check_gets_os_threads_and_one_line() {
    let said = on_os_threads(|child| _ = child.env("LD_PRELOAD", c_library(CHANGED_GLIBC, &[])));
    assert_eq!(said, "setpark: each thread gets an OS thread, because glibc's thread id is not as expected\n");
}

#[test]
fn asking_for_green_threads_makes_a_failed_check_an_error() {
    let mut child = child_test(|| {
        let error = Runtime::builder().build().unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::Unsupported);
        assert!(error.to_string().contains("SETPARK_THREADS=green, but glibc's thread id"), "{error}");
        assert_eq!(thread::Builder::new().spawn(|| ()).unwrap_err().to_string(), error.to_string());
    });
    let output = success_of(child.env("SETPARK_THREADS", "green").env("LD_PRELOAD", c_library(CHANGED_GLIBC, &[])));
    assert_eq!(text(&output.stderr), "");
}

#[test]
fn a_malformed_variable_is_an_error_that_names_it() {
    let mut child = child_test(|| {
        let error = Runtime::builder().build().unwrap_err().to_string();
        assert!(error.starts_with(&format!("{} is \"maybe\"; set it to ", env::var("NAME").unwrap())), "{error}");
    });
    for name in ["SETPARK_THREADS", "SETPARK_GUARDS", "SETPARK_SWITCH"] {
        success_of(child.env("NAME", name).env(name, "maybe"));
        child.env_remove(name);
    }
}

#[test]
fn threads_run_with_mprotect_guards() {
    let mut child = child_test(|| {
        everywhere(|_| {
            assert!(!tour());
            let here = 0u8;
            let maps = fs::read_to_string("/proc/self/maps").unwrap();
            let end_of = |line: &str| usize::from_str_radix(line.split(['-', ' ']).nth(1).unwrap(), 16).unwrap();
            let below = maps.lines().take_while(|line| end_of(line) <= &raw const here as usize).last().unwrap();
            assert!(below.contains("---p") && &raw const here as usize - end_of(below) < 3 << 20, "{below}");
        });
    });
    success_of(child.env("SETPARK_GUARDS", "mprotect"));
}

#[test]
fn threads_run_after_the_program_has_locked_its_memory() {
    let mut child = child_test(|| {
        with_runtime(chosen_tick(), |runtime| {
            // The first chunk is mapped by now, but most of its guards have yet to be made.
            runtime.run(|| ());
            // SAFETY: locking changes no contents.
            if unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_ONFAULT) } != 0 {
                return println!("skipped: ulimit -l is too low");
            }
            assert!(!runtime.run(tour));
        });
    });
    TICKS.into_iter().for_each(|tick| _ = success_of(child.env(TICK, tick)));
}

#[test]
fn threads_run_with_arch_prctl_switches() {
    let mut child = child_test(|| {
        everywhere(|_| assert!(!tour()));
        // To show that the call is used, have the kernel end the process at the next.
        let step = |code: u32, skip, k| libc::sock_filter { code: code as u16, jt: 0, jf: skip, k };
        let mut filter = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_arch_prctl as u32),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_KILL_PROCESS),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        ];
        println!("toured");
        set_limit(libc::RLIMIT_CORE, 0);
        // SAFETY: the filter is that long. Only this thread, and those that it goes on to make, get it.
        unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
            let program = libc::sock_fprog { len: 4, filter: filter.as_mut_ptr() };
            assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program), 0);
        }
        on_cpus(1, || ());
    });
    let output = output_of(child.env("SETPARK_SWITCH", "arch_prctl"));
    assert!(text(&output.stdout).contains("toured"), "{}", text(&output.stderr));
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&output.status), Some(libc::SIGSYS));
}
