//! Parks a million threads, releases and joins them, and prints what each cost.
//!
//! ```sh
//! cargo run --release --example million    # needs 13 GB of memory and Linux 6.13
//! ```

use clap::Parser;
use setpark::sync::Semaphore;
use setpark::{Runtime, thread};
use std::time::{Duration, Instant};
use std::{fs, io, process::ExitCode};

/// Parks many threads at the default stack size, releases and joins them, and prints the bytes that each took.
#[derive(Parser)]
struct Options {
    /// How many threads are alive at once
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    threads: u32,
    /// For how many seconds afterwards to watch the memory go back to the kernel
    #[arg(long, default_value_t = 10)]
    linger: u32,
}

static STARTED: Semaphore = Semaphore::new(0);
static RELEASED: Semaphore = Semaphore::new(0);

/// The bytes that the process has resident, with its page tables.
fn footprint() -> io::Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let lines = status.lines().filter(|line| line.starts_with("VmRSS:") || line.starts_with("VmPTE:"));
    Ok(lines.filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum::<u64>() * 1024)
}

fn park_and_release(Options { threads: count, linger }: Options) -> io::Result<()> {
    let (before, start) = (footprint()?, Instant::now());
    let mut threads = Vec::new();
    for spawned in 0..count {
        let thread = thread::Builder::new().spawn(|| {
            STARTED.post();
            RELEASED.wait();
        });
        threads.push(thread.map_err(|error| io::Error::other(format!("after {spawned} threads: {error}")))?);
    }
    (0..count).for_each(|_| STARTED.wait());
    let taken = footprint()?.saturating_sub(before);
    println!("parked {count} threads in {:.2?}: {} bytes a thread", start.elapsed(), taken / u64::from(count));

    let start = Instant::now();
    (0..count).for_each(|_| RELEASED.post());
    let joined = threads.into_iter().filter_map(|thread| thread.join().ok()).count();
    println!("released and joined {joined} threads in {:.2?}", start.elapsed());

    for second in 1..=linger {
        thread::sleep(Duration::from_secs(1));
        let returned = taken.saturating_sub(footprint()?.saturating_sub(before));
        println!("after {second} s the kernel has {}% back", 100 * returned / taken.max(1));
    }
    Ok(())
}

fn main() -> ExitCode {
    let options = Options::parse();
    match Runtime::builder().build().and_then(|runtime| runtime.run(|| park_and_release(options))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("million: {error}");
            ExitCode::FAILURE
        }
    }
}
