//! A tick on the wall clock may break a wait in the kernel, but never keeps a retried one from timing out.

use crate::support::*;
use setpark::thread;
use std::io::ErrorKind::Interrupted;

#[test]
fn a_wait_that_is_retried_times_out_whatever_its_thread_does_between_tries() {
    let between_tries: [fn(); 4] =
        [|| (), thread::yield_now, || thread::sleep(MS), || drop(setpark::interrupt::disable())];
    for cpus in cpu_counts() {
        let [_, short_tick] = both_ticks(cpus);
        with_runtime(short_tick, |runtime| {
            for (spinners, pause) in [0, cpus].into_iter().flat_map(|count| between_tries.map(|pause| (count, pause))) {
                let (gate, mut tries) = (KernelGate::new(), 0);
                let wait = || {
                    while gate.poll(Some(50 * MS)).is_err_and(|error| error.kind() == Interrupted) {
                        tries += 1;
                        assert!(tries < 100, "every try is broken, beside {spinners} spinners");
                        pause();
                    }
                };
                runtime.run(|| beside_spinners(spinners, wait));
            }
        });
    }
}

#[test]
fn a_wait_that_is_retried_times_out_after_the_program_has_taken_the_ticks_signal() {
    extern "C" fn swallow(_: i32, _: &libc::siginfo_t, _: usize) {}
    success_of(&mut child_test(|| {
        let [_, short_tick] = widest();
        with_runtime(short_tick, |runtime| {
            crate::handlers::handle(libc::SIGURG, swallow, libc::SA_ONSTACK);
            let gate = KernelGate::new();
            runtime.run(|| assert!((0..100).any(|_| gate.poll(Some(50 * MS)).is_ok()), "every try is broken"));
        });
    }));
}
