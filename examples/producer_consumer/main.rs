//! The bounded buffer: producers put numbered items in, consumers take them out, and a ledger checks each off.
//!
//! `cargo run --release --example producer_consumer -- --help`

mod buffer;
mod ledger;

use buffer::{Buffer, WithCondvars, WithSemaphores};
use clap::{Parser, ValueEnum, builder::RangedU64ValueParser};
use ledger::Ledger;
use setpark::{Runtime, thread};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::{error::Error, process::ExitCode, time::Instant};

/// Passes items through a bounded buffer, and checks that each arrives exactly once.
///
/// SETPARK_CPUS sets how many threads run at once, and SETPARK_SLICE_US their time slice.
#[derive(Parser)]
struct Flags {
    /// Threads that put items in
    #[arg(long, default_value_t = 4, value_parser = between(1, 100_000))]
    producers: usize,
    /// Threads that take items out
    #[arg(long, default_value_t = 4, value_parser = between(1, 100_000))]
    consumers: usize,
    /// Items in all, shared among the producers
    #[arg(long, default_value_t = 1_000_000, value_parser = between(0, 10_000_000_000))]
    items: usize,
    /// Slots in the buffer; 1 is the single slot
    #[arg(long, default_value_t = 16, value_parser = between(1, 10_000_000))]
    capacity: usize,
    /// What threads wait on
    #[arg(long, value_enum, default_value_t = With::Condvar)]
    with: With,
}

#[derive(Clone, Copy, ValueEnum)]
enum With {
    /// A mutex and two condition variables
    Condvar,
    /// A mutex and two counting semaphores
    Semaphore,
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    (least..=most).into()
}

/// An item, or `None` to send one consumer home.
type Message = Option<usize>;

/// Passes every item through `buffer`, and returns how many each consumer took.
fn exchange(flags: &Flags, buffer: &impl Buffer<Message>, ledger: &Ledger) -> io::Result<Vec<usize>> {
    let produce = |first| (first..flags.items).step_by(flags.producers).for_each(|item| buffer.put(Some(item)));
    let consume = || std::iter::from_fn(|| buffer.take()).inspect(|&item| ledger.record(item)).count();

    thread::scope(|scope| {
        let (mut consumers, mut producers) = (Vec::new(), Vec::new());
        let mut start = || -> io::Result<()> {
            for _ in 0..flags.consumers {
                consumers.push(thread::Builder::new().spawn_scoped(scope, consume)?);
            }
            for first in 0..flags.producers {
                producers.push(thread::Builder::new().spawn_scoped(scope, move || produce(first))?);
            }
            Ok(())
        };
        // Even if a spawn fails, the threads that did start must be seen out.
        let started = start();
        producers.into_iter().for_each(|producer| producer.join().unwrap());
        consumers.iter().for_each(|_| buffer.put(None));
        let shares = consumers.into_iter().map(|consumer| consumer.join().unwrap()).collect();
        started.map(|()| shares)
    })
}

fn run(flags: &Flags) -> Result<(), Box<dyn Error>> {
    let runtime = Runtime::builder().build()?;
    let ledger = Ledger::new(flags.items).map_err(|_| "no memory to check that many items off; lower --items")?;
    let no_room = |_| "no memory for a buffer of that size; lower --capacity";

    let start = Instant::now();
    let shares = match flags.with {
        With::Condvar => {
            let buffer = WithCondvars::new(flags.capacity).map_err(no_room)?;
            runtime.run(|| exchange(flags, &buffer, &ledger))?
        }
        With::Semaphore => {
            let buffer = WithSemaphores::new(flags.capacity).map_err(no_room)?;
            runtime.run(|| exchange(flags, &buffer, &ledger))?
        }
    };
    let seconds = start.elapsed().as_secs_f64();
    ledger.audit()?;

    let (mut out, metrics, items) = (BufWriter::new(io::stdout().lock()), runtime.metrics(), flags.items);
    writeln!(out, "{items} items arrived exactly once in {seconds:.3} s: {:.0} items/s", items as f64 / seconds)?;
    for (consumer, share) in shares.into_iter().enumerate() {
        writeln!(out, "consumer {consumer}: {share} items ({:.1}%)", 100.0 * share as f64 / items.max(1) as f64)?;
    }
    writeln!(out, "{} switches, {} preemptions", metrics.switches, metrics.preemptions)?;
    Ok(out.flush()?)
}

fn main() -> ExitCode {
    match run(&Flags::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // The check has passed, and a reader such as `head` has seen enough.
        Err(error) if error.downcast_ref().is_some_and(|error: &io::Error| error.kind() == ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "producer_consumer: {error}");
            ExitCode::FAILURE
        }
    }
}
