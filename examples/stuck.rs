//! A program that hangs without any cycle of locks, and the thread dump that explains it.
//!
//! The loader waits for a message while it holds the cache, and each thread that could send one needs the cache first.

use clap::Parser;
use setpark::debug::{self, State};
use setpark::sync::{Mutex, mpsc};
use setpark::thread;
use std::io;
use std::time::{Duration, Instant};

/// Prints the thread dump of a program that hangs.
#[derive(Parser)]
struct Options {
    /// How many threads wait for the cache
    #[arg(long, default_value_t = 1000)]
    clients: usize,
}

static CACHE: Mutex<Vec<usize>> = Mutex::new(Vec::new());

fn load(requests: &mpsc::Receiver<usize>) {
    let mut cache = CACHE.lock().unwrap();
    cache.push(requests.recv().unwrap());
}

fn look_up(key: usize, requests: &mpsc::Sender<usize>) {
    if !CACHE.lock().unwrap().contains(&key) {
        requests.send(key).unwrap();
    }
}

fn await_parked(count: usize) {
    while debug::dump().threads().iter().filter(|thread| thread.state == State::Parked).count() < count {
        thread::sleep(Duration::from_millis(10));
    }
}

fn main() -> io::Result<()> {
    let Options { clients } = Options::parse();
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().name("loader".into()).spawn(move || load(&receiver))?;
    await_parked(1);
    for key in 0..clients {
        let sender = sender.clone();
        thread::Builder::new().name(format!("client {key}")).spawn(move || look_up(key, &sender))?;
    }
    await_parked(1 + clients);
    let start = Instant::now();
    let dump = debug::dump();
    eprintln!("The dump took {:.0?}.", start.elapsed());
    println!("{dump}");
    Ok(())
}
