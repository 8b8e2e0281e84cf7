//! A planted data race, for ThreadSanitizer to find: `scripts/tsan run --example data_race`.
//!
//! Two green threads add to one balance with no lock. They share one CPU and each is done long before a tick, so the
//! sum comes out right and no test would notice. But nothing orders the two, and TSan reports both stacks.
//!
//! With `--locked` they take a mutex, and TSan is silent.

use clap::Parser;
use setpark::sync::Mutex;
use setpark::{Runtime, thread};
use std::cell::UnsafeCell;

/// Has two threads race on a balance. Run it under ThreadSanitizer.
#[derive(Parser)]
struct Options {
    /// Take a lock, which removes the race.
    #[arg(long)]
    locked: bool,
}

struct Account(UnsafeCell<u64>);

// SAFETY: none. This is the bug: the type claims to be shareable, and nothing guards its balance.
unsafe impl Sync for Account {}

impl Account {
    #[inline(never)]
    fn deposit_wages(&self) {
        // SAFETY: only if the caller keeps other threads out.
        unsafe { *self.0.get() += 100 };
    }

    #[inline(never)]
    fn deposit_interest(&self) {
        // SAFETY: as above.
        unsafe { *self.0.get() += 5 };
    }
}

fn main() -> std::io::Result<()> {
    let options = Options::parse();
    let (account, lock) = (Account(UnsafeCell::new(0)), Mutex::new(()));
    let teller = |deposit: fn(&Account)| {
        // A trip through the scheduler and its timers orders nothing.
        thread::sleep(std::time::Duration::from_millis(1));
        let guard = options.locked.then(|| lock.lock().unwrap());
        deposit(&account);
        drop(guard);
        thread::yield_now();
    };
    Runtime::builder().cpus(1).build()?.run(|| {
        thread::scope(|scope| {
            thread::Builder::new().name("payroll".into()).spawn_scoped(scope, || teller(Account::deposit_wages))?;
            thread::Builder::new().name("bank".into()).spawn_scoped(scope, || teller(Account::deposit_interest))?;
            std::io::Result::Ok(())
        })
    })?;
    println!("balance: {}", account.0.into_inner());
    Ok(())
}
