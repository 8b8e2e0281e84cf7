//! A stack overflow is reported as std reports it, and any other fault is left to the program.

use crate::support::*;
use setpark::thread;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{env, ptr};

#[test]
fn an_overflow_names_the_thread_and_writes_no_other_stack() {
    const NEIGHBOURS: usize = 8;
    type Canary = [u64; 256];
    static CANARIES: [AtomicUsize; NEIGHBOURS] = [const { AtomicUsize::new(0) }; NEIGHBOURS];
    extern "C" fn on_abort(_: i32) {
        // SAFETY: each address is that of a canary on the stack of a thread that never ends.
        unsafe {
            if CANARIES.iter().all(|canary| *(canary.load(SeqCst) as *const Canary) == [7; 256]) {
                libc::write(1, c"intact".as_ptr().cast(), 6);
            }
        }
    }
    fn neighbour(index: usize) {
        let canary: Canary = [7; 256];
        CANARIES[index].store(std::hint::black_box(&canary).as_ptr() as usize, SeqCst);
        loop {
            thread::park();
        }
    }
    /// Descends slowly, so that a tick's frame is likely to be what does not fit.
    fn creep(_: usize) -> usize {
        compute_for(MS / 50);
        std::hint::black_box(creep as fn(usize) -> usize)(0) + 1
    }
    let mut child = child_test(|| {
        let frames = env::var("FRAMES").unwrap();
        let descend = [recurse::<64>, recurse::<40_000>, creep][frames.parse::<usize>().unwrap()];
        let small = || thread::Builder::new().stack_size(64 << 10);
        // SAFETY: the handler only reads memory and writes to stdout.
        unsafe { libc::signal(libc::SIGABRT, on_abort as extern "C" fn(i32) as usize) };
        with_runtime(chosen_tick(), |runtime| {
            runtime.run(|| {
                // These take the slots below the next.
                (0..NEIGHBOURS).for_each(|index| _ = small().spawn(move || neighbour(index)));
                wait_until(|| CANARIES.iter().all(|canary| canary.load(SeqCst) != 0));
                small().name("deep\n{é}".into()).spawn(move || descend(usize::MAX)).unwrap().join().unwrap();
            });
        });
    });
    for (tick, guards) in TICKS.into_iter().flat_map(|tick| [(tick, "auto"), (tick, "mprotect")]) {
        for frames in ["0", "1", "2"] {
            let output = output_of(child.env(TICK, tick).env("SETPARK_GUARDS", guards).env("FRAMES", frames));
            let said = text(&output.stderr);
            assert_eq!(output.status.signal(), Some(libc::SIGABRT), "{child:?}: {said}");
            assert!(said.contains(r"thread 'deep\n{é}' has overflowed its stack"), "{said}");
            assert!(said.contains("Builder::stack_size"), "{said}");
            assert!(text(&output.stdout).ends_with("intact"));
        }
    }
}

#[test]
fn a_thread_gets_all_the_stack_that_it_asked_for() {
    everywhere(|_| {
        for (bytes, frames) in [(1, 14), (8 << 20, 1980)] {
            let thread = thread::Builder::new().stack_size(bytes).spawn(move || recurse::<4096>(frames));
            assert_eq!(thread.unwrap().join().unwrap(), frames);
        }
    });
}

#[test]
fn an_os_threads_overflow_is_still_reported_by_std() {
    let output = output_of(&mut child_test(|| {
        setpark::run(|| ());
        let thread = std::thread::Builder::new().name("native".into()).spawn(|| recurse::<4096>(usize::MAX));
        thread.unwrap().join().unwrap();
    }));
    let said = text(&output.stderr);
    assert_eq!(output.status.signal(), Some(libc::SIGABRT));
    assert!(said.contains("thread 'native'") && said.contains("overflowed") && !said.contains("setpark"), "{said}");
}

/// A page that may not be touched.
fn trap() -> usize {
    // SAFETY: a new mapping disturbs nothing.
    unsafe {
        libc::mmap(ptr::null_mut(), 4096, libc::PROT_NONE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0) as usize
    }
}

#[test]
fn any_other_fault_kills_the_process_with_sigsegv() {
    // SAFETY: the read faults, and the process ends.
    let fault = || _ = unsafe { (trap() as *const u8).read_volatile() };
    let mut child = child_test(|| with_runtime(chosen_tick(), |runtime| runtime.run(fault)));
    for tick in TICKS {
        let output = output_of(child.env(TICK, tick));
        assert_eq!((output.status.signal(), text(&output.stderr)), (Some(libc::SIGSEGV), String::new()));
    }
}

#[test]
fn a_fault_that_no_handler_takes_kills_the_process_with_its_own_address() {
    success_of(&mut child_test(|| {
        set_limit(libc::RLIMIT_CORE, 0);
        let (address, mut last_seen) = (trap(), 0);
        // SAFETY: the child ends at its fault. The parent is its tracer, and the out-pointers are writable.
        unsafe {
            // As in a program whose `main` is not Rust's.
            libc::signal(libc::SIGSEGV, libc::SIG_DFL);
            setpark::run(|| ());
            let (child, mut status) = (libc::fork(), 0);
            if child == 0 {
                libc::ptrace(libc::PTRACE_TRACEME, 0, 0usize, 0usize);
                libc::_exit((address as *const u8).read_volatile().into());
            }
            while libc::waitpid(child, &mut status, 0) == child && libc::WIFSTOPPED(status) {
                let mut info: libc::siginfo_t = std::mem::zeroed();
                libc::ptrace(libc::PTRACE_GETSIGINFO, child, 0usize, &raw mut info);
                last_seen = info.si_addr() as usize;
                libc::ptrace(libc::PTRACE_CONT, child, 0usize, info.si_signo as usize);
            }
            // A core file records the last signal.
            assert_eq!((libc::WTERMSIG(status), last_seen), (libc::SIGSEGV, address));
        }
    }));
}

#[test]
fn the_programs_own_fault_handler_can_mend_a_fault() {
    extern "C" fn mend(_: i32, info: &libc::siginfo_t, _: usize) {
        // SAFETY: the address is a trap's.
        unsafe { libc::mprotect(info.si_addr(), 4096, libc::PROT_READ) };
    }
    success_of(&mut child_test(|| {
        crate::handlers::handle(libc::SIGSEGV, mend, libc::SA_ONSTACK);
        // SAFETY: the handler makes the page readable.
        everywhere(|_| assert_eq!(in_threads(50, |_| unsafe { (trap() as *const u8).read_volatile() }), [0; 50]));
    }));
}
