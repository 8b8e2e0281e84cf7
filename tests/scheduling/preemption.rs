//! A tick takes the CPU from any computation, and the thread cannot tell.

use crate::support::*;
use setpark::thread;
use std::arch::asm;
use std::backtrace::Backtrace;
use std::collections::HashMap;
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

#[test]
fn a_sleeper_ends_loops_that_make_no_call() {
    // Without spares, only a tick can let it run.
    on_runtimes(
        |builder| builder.max_spares(0),
        |runtime, cpus| runtime.run(|| beside_spinners(2 * cpus, || thread::sleep(5 * MS))),
    );
}

#[test]
fn loops_that_live_in_libc_or_the_clock_let_others_run() {
    let loops: [fn(); 3] = [
        || _ = black_box(Instant::now()),
        || _ = black_box(Vec::<u8>::with_capacity(2000)),
        || black_box(&mut vec![0u8; 1 << 20]).fill(1),
    ];
    everywhere(|cpus| {
        for body in loops {
            let started = AtomicUsize::new(0);
            in_threads(cpus + 1, |_| {
                started.fetch_add(1, SeqCst);
                while started.load(SeqCst) <= cpus {
                    body();
                }
            });
        }
    });
}

/// Adds 1, 2, 3 and 4 to the lanes of two registers, `rounds` times, with the stack pointer `depth` bytes down.
fn sum_in_avx(seed: f64, rounds: usize, depth: usize) -> [f64; 8] {
    let mut sums = [seed; 8];
    // SAFETY: the caller has checked for AVX, and has that much stack. The pointer is restored.
    unsafe {
        asm!(
            "sub rsp, {depth}",
            "vmovupd ymm0, [{sums}]", "vmovupd ymm15, [{sums} + 32]", "vmovupd ymm7, [{steps}]",
            "2:", "vaddpd ymm0, ymm0, ymm7", "vaddpd ymm15, ymm15, ymm7", "dec {rounds}", "jnz 2b",
            "vmovupd [{sums}], ymm0", "vmovupd [{sums} + 32], ymm15", "vzeroupper",
            "add rsp, {depth}",
            sums = in(reg) &mut sums, steps = in(reg) &[1f64, 2.0, 3.0, 4.0], depth = in(reg) depth,
            rounds = inout(reg) rounds => _, out("xmm0") _, out("xmm7") _, out("xmm15") _,
        );
    }
    sums
}

#[test]
fn avx_registers_survive_ticks_on_untouched_stack_pages() {
    const ROUNDS: usize = 100_000;
    if !is_x86_feature_detected!("avx") {
        return println!("skipped: this CPU has no AVX");
    }
    on_runtimes(
        |builder| builder,
        |runtime, cpus| {
            let work = |seed| {
                let expected = std::array::from_fn(|lane| (seed + ROUNDS * (lane % 4 + 1)) as f64);
                for step in (1..100).cycle().take_while(|_| runtime.metrics().preemptions < 20) {
                    assert_eq!(sum_in_avx(seed as f64, ROUNDS, step << 14), expected);
                }
            };
            runtime.run(|| in_threads(3 * cpus, work));
        },
    );
}

#[test]
fn a_tick_keeps_the_rounding_mode_to_its_thread() {
    const TOWARD_ZERO: i32 = 0xc00;
    unsafe extern "C" {
        fn fesetround(mode: i32) -> i32;
        safe fn fegetround() -> i32;
    }
    on_cpus(1, || {
        let (changed, seen) = (AtomicBool::new(false), AtomicBool::new(false));
        let modes = in_threads(2, |index| {
            if index == 0 {
                spin_until(&changed);
                return (fegetround(), seen.store(true, SeqCst)).0;
            }
            // SAFETY: no floating-point code runs until the mode is back.
            unsafe {
                fesetround(TOWARD_ZERO);
                changed.store(true, SeqCst);
                spin_until(&seen);
                (fegetround(), fesetround(0)).0
            }
        });
        assert_eq!(modes, [0, TOWARD_ZERO]);
    });
}

#[test]
fn a_preempted_thread_leaves_each_worker_its_own_alternate_stack() {
    on_cpus(2, || {
        let (stacks, moves) = (setpark::sync::Mutex::new(HashMap::new()), AtomicUsize::new(0));
        in_threads(5, |index| {
            let mut last = kernel_tid();
            while moves.load(SeqCst) < 12 {
                compute_for(MS / 5);
                let masked = setpark::interrupt::disable();
                // SAFETY: all zeroes is a valid value, and the call only writes it.
                let (worker, stack) = unsafe {
                    let mut stack: libc::stack_t = std::mem::zeroed();
                    libc::sigaltstack(std::ptr::null(), &mut stack);
                    (kernel_tid(), stack.ss_sp as usize)
                };
                drop(masked);
                assert_eq!(*stacks.lock().unwrap().entry(worker).or_insert(stack), stack);
                assert_ne!(stack, 0);
                moves.fetch_add(usize::from(index != 0 && std::mem::replace(&mut last, worker) != worker), SeqCst);
                if index == 0 {
                    // This blocks a worker, whose preempted threads then resume on a spare.
                    migrate();
                }
            }
        });
    });
}

#[test]
fn malloc_and_stdout_bear_ticks_and_moves() {
    let output = success_of(&mut child_test(|| {
        everywhere(|_| {
            in_threads(32, |index| {
                let map: HashMap<_, _> = (0..500).map(|key| (key.to_string(), vec![index; key % 40])).collect();
                assert!((0..500).all(|key| map[&key.to_string()] == vec![index; key % 40]));
                (0..10).for_each(|line| println!("<{index:02} {line} {index:02}>"));
            });
        });
    }));
    let output = text(&output.stdout);
    let lines: Vec<_> = output.lines().filter(|line| line.contains(['<', '>'])).collect();
    assert_eq!(lines.len(), 2 * cpu_counts().len() * 320);
    assert!(lines.iter().all(|line| line.len() == 9 && line[1..3] == line[6..8]));
}

#[test]
fn a_backtrace_is_the_same_wherever_its_thread_moves_meanwhile() {
    #[allow(improper_ctypes, reason = "the unwinder only passes the walk on")]
    unsafe extern "C" {
        fn _Unwind_Backtrace(visit: extern "C" fn(usize, &mut Walk) -> i32, walk: &mut Walk) -> i32;
        fn _Unwind_GetIP(frame: usize) -> usize;
    }
    struct Walk(Vec<usize>, fn());
    extern "C" fn visit(frame: usize, walk: &mut Walk) -> i32 {
        // SAFETY: the unwinder gave us the frame.
        walk.0.push(unsafe { _Unwind_GetIP(frame) });
        walk.1();
        0
    }
    #[inline(never)]
    fn frames(at_each: fn()) -> Vec<usize> {
        let mut walk = Walk(Vec::new(), at_each);
        // SAFETY: `visit` expects this argument.
        unsafe { _Unwind_Backtrace(visit, &mut walk) };
        walk.0
    }
    #[inline(never)]
    fn landmark() -> Backtrace {
        black_box(Backtrace::force_capture())
    }
    everywhere(|_| {
        let traces = in_threads(4, |index| frames(black_box([|| (), migrate][index % 2])));
        assert!(traces[0].len() > 3 && traces.iter().all(|trace| *trace == traces[0]), "{traces:x?}");
        let traces = in_threads(8, |_| (0..20).map(|_| landmark()).next_back().unwrap().to_string());
        assert!(traces.iter().all(|trace| trace.contains("landmark") && !trace.contains("Worker")), "{}", traces[0]);
    });
}
