//! The crates that services are made of, unmodified: their waits park, and a deadline ends them.

#[path = "../../../tests/support/mod.rs"]
mod support;

mod database;
mod http;
mod openssl;
mod postgresql;
mod rayon;
mod sqlite;

use setpark::{Builder, Runtime};
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use support::*;

/// The tests have 100 threads or more waiting at once, so they exceed this if those waits take kernel threads. It leaves
/// room for spares, which are hired in batches when workers nap on the kernel's or malloc's locks.
const FEW_KERNEL_THREADS: usize = 60;

/// A command that runs the calling test in a process of its own, where `body` runs on two CPUs. It fails if the process
/// is ever seen with `FEW_KERNEL_THREADS`.
fn on_few_kernel_threads(body: impl FnOnce() + Send) -> Command {
    on_fewer_kernel_threads_than(FEW_KERNEL_THREADS, Runtime::builder(), body)
}

fn on_fewer_kernel_threads_than(limit: usize, builder: Builder, body: impl FnOnce() + Send) -> Command {
    let mut command = child_test(|| {
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        static ENDED: AtomicBool = AtomicBool::new(false);
        let most = std::thread::spawn(|| {
            let mut most = 0;
            while !ENDED.load(Relaxed) {
                most = status("Threads").max(most);
                std::thread::sleep(MS);
            }
            most
        });
        with_runtime(builder.cpus(2), |runtime| {
            runtime.run(body);
            // Spares outlast their use, so this also catches a peak that fell between two samples.
            assert!(status("Threads") < limit, "{} kernel threads at the end", status("Threads"));
        });
        ENDED.store(true, Relaxed);
        let most = most.join().unwrap();
        println!("at most {most} kernel threads");
        assert!(most < limit);
    });
    command.env("NO_PROXY", "127.0.0.1").env_remove("no_proxy");
    command
}

/// Runs the command, and passes on what it printed. One runs at a time, as a crowded machine brings in more spares.
fn check(command: &mut Command) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    print!("{}", text(&success_of(command).stdout));
}
