//! Handlers that the program installed for SIGURG or SIGSEGV before the first runtime started, or over ours afterwards.

use crate::handlers::{handle, raise};
use crate::support::*;
use setpark::thread;
use std::io::{Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{OnceLock, mpsc};
use std::{env, fs, io, mem, ptr};

fn number(variable: &str) -> i32 {
    env::var(variable).unwrap().parse().unwrap()
}

/// Installs `handler` with the signal and flags that the environment names, and SIGUSR2 in its mask.
fn install(handler: extern "C" fn(i32)) {
    // SAFETY: all zeroes is a valid action, and the handler has the plain signature.
    unsafe {
        let mut action = libc::sigaction { sa_sigaction: handler as usize, sa_flags: number("FLAGS"), ..mem::zeroed() };
        libc::sigaddset(&mut action.sa_mask, libc::SIGUSR2);
        assert_eq!(libc::sigaction(number("SIGNAL"), &action, ptr::null_mut()), 0);
    }
}

/// Checks that a child prints the same, and ends the same way, at each of `places` as with no runtime.
fn same_as_without_a_runtime(mut child: std::process::Command, all_flags: &[i32], places: &[&str]) {
    for signal in [libc::SIGURG, libc::SIGSEGV] {
        let mut seen = Vec::new();
        for flags in all_flags {
            child.env("SIGNAL", signal.to_string()).env("FLAGS", flags.to_string());
            let mut at = |place| {
                let output = output_of(child.env("PLACE", place));
                (output.status, text(&output.stdout))
            };
            let expected = at("no runtime");
            places.iter().for_each(|place| assert_eq!(at(place), expected, "signal {signal}, {flags:#x}, {place}"));
            assert!(!seen.contains(&expected), "{flags:#x} made no difference: {expected:?}");
            seen.push(expected);
        }
    }
}

fn at_the_chosen_place(f: impl FnOnce() + Send) {
    set_limit(libc::RLIMIT_CORE, 0);
    match &*env::var("PLACE").unwrap() {
        "no runtime" => f(),
        "beside a runtime" => (setpark::run(|| ()), f()).1,
        _ => setpark::run(f),
    }
}

#[test]
fn an_earlier_handler_gets_the_stack_and_mask_that_it_asked_for_and_is_reset_if_it_asked() {
    extern "C" fn report(signal: i32) {
        // SAFETY: all zeroes is a valid set and stack, and the calls only fill them in.
        let (stack, blocked) = unsafe {
            let (mut stack, mut set) = (mem::zeroed::<libc::stack_t>(), mem::zeroed());
            libc::sigaltstack(ptr::null(), &mut stack);
            libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut set);
            (stack.ss_flags, [signal, libc::SIGUSR1, libc::SIGUSR2].map(|signal| libc::sigismember(&set, signal)))
        };
        println!("stack flags {stack}, blocked {blocked:?}");
    }
    let child = child_test(|| {
        install(report);
        at_the_chosen_place(|| (0..2).for_each(|_| raise(number("SIGNAL"))));
    });
    let flags = [0, libc::SA_ONSTACK, libc::SA_NODEFER, libc::SA_RESETHAND];
    same_as_without_a_runtime(child, &flags, &["beside a runtime", "green"]);
}

#[test]
fn an_earlier_handler_restarts_a_call_only_if_it_asked_to() {
    static WRITER: OnceLock<io::PipeWriter> = OnceLock::new();
    extern "C" fn feed(_: i32) {
        WRITER.wait().write_all(b"x").unwrap();
    }
    let interrupt_a_read = || {
        let ((mut reader, writer), (tell, told)) = (io::pipe().unwrap(), mpsc::channel());
        WRITER.get_or_init(|| writer);
        let thread = std::thread::spawn(move || (tell.send(kernel_tid()), reader.read(&mut [0]).map_err(|e| e.kind())));
        let tid = told.recv().unwrap();
        wait_until(|| fs::read_to_string(format!("/proc/self/task/{tid}/stat")).unwrap().contains(") S "));
        // SAFETY: the signal has a handler.
        unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), tid, number("SIGNAL")) };
        println!("{:?}", thread.join().unwrap().1);
    };
    let child = child_test(|| (install(feed), at_the_chosen_place(interrupt_a_read)).1);
    same_as_without_a_runtime(child, &[0, libc::SA_RESTART], &["beside a runtime"]);
}

extern "C" fn nothing(_: i32, _: &libc::siginfo_t, _: usize) {}

/// Two threads for each CPU, of which none ends until all have started. Without spares, that takes ticks.
fn take_turns() {
    on_runtimes(
        |builder| builder.max_spares(0),
        |runtime, cpus| {
            let started = AtomicUsize::new(0);
            let spin = |_| {
                started.fetch_add(1, SeqCst);
                while started.load(SeqCst) < 2 * cpus {}
                compute_for(5 * MS);
            };
            runtime.run(|| in_threads(2 * cpus, spin));
        },
    );
}

#[test]
fn ticks_preempt_beside_a_handler_that_wants_the_signal_stack() {
    success_of(&mut child_test(|| {
        handle(libc::SIGURG, nothing, libc::SA_ONSTACK);
        take_turns();
    }));
}

#[test]
fn ticks_preempt_after_a_library_has_moved_every_handler_to_the_signal_stack() {
    success_of(&mut child_test(|| {
        handle(libc::SIGURG, nothing, 0);
        setpark::run(|| ());
        // SAFETY: each action is put back as it was, but for the flag. Go's runtime does this when it is loaded.
        (libc::SIGRTMIN()..=libc::SIGRTMAX()).for_each(|signal| unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            action.sa_flags |= libc::SA_ONSTACK;
            libc::sigaction(signal, &action, ptr::null_mut());
        });
        take_turns();
    }));
}

#[test]
fn beside_such_a_handler_no_tick_writes_on_a_stack_that_is_not_the_threads_own() {
    /// Returns how many bytes of a stack were written while a loop ran on it.
    const SOURCE: &str = r#"
        #include <string.h>
        #include <ucontext.h>
        static char stack[1 << 16];
        static void compute(void) { for (volatile int i = 0; i < 50000000; i++); }
        int depth(int unused) {
            ucontext_t outer, inner;
            int clean = 0;
            memset(stack, 0x5a, sizeof stack);
            getcontext(&inner);
            inner.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
            inner.uc_link = &outer;
            makecontext(&inner, compute, 0);
            swapcontext(&outer, &inner);
            while (stack[clean] == 0x5a) clean++;
            return sizeof stack - clean;
        }"#;
    let path = c_library(SOURCE, &[]);
    success_of(&mut child_test(|| {
        handle(libc::SIGURG, nothing, libc::SA_ONSTACK);
        let library = Library::open(&path);
        on_cpus(1, || assert!(library.call(c"depth", 0) < 256));
    }));
}

#[test]
fn a_later_handler_on_the_signal_stack_may_pass_ticks_on() {
    type Handler = extern "C" fn(i32, &libc::siginfo_t, usize);
    static OURS: OnceLock<Handler> = OnceLock::new();
    extern "C" fn pass_on(signal: i32, info: &libc::siginfo_t, frame: usize) {
        OURS.wait()(signal, info, frame);
    }
    success_of(&mut child_test(|| {
        setpark::run(|| ());
        // SAFETY: the runtime's handler has this signature.
        OURS.get_or_init(|| unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(libc::SIGURG, ptr::null(), &mut action);
            mem::transmute::<usize, Handler>(action.sa_sigaction)
        });
        handle(libc::SIGURG, pass_on, libc::SA_ONSTACK);
        everywhere(|_| {
            let sums = in_threads(4, |index| (compute_for(10 * MS), thread::yield_now(), index).2);
            assert_eq!(sums, [0, 1, 2, 3]);
        });
    }));
}
