//! A transfer needs the locks of two accounts. If one thread takes A then B while another takes B then A, each can end
//! up waiting for the other. Backing off is no sure cure. Taking all locks in one agreed order is.

mod common;

use common::{MS, broken, dawdle, fixed, heading, print_report, together};
use setpark::sync::{Barrier, Mutex, PoisonError};
use setpark::{debug, thread};
use std::panic;

const OPENING_BALANCE: i64 = 100;

fn accounts<const N: usize>() -> [Mutex<i64>; N] {
    std::array::from_fn(|_| Mutex::new(OPENING_BALANCE))
}

/// Locks the payer's account, then the payee's. `between` stands for whatever may happen in between.
fn transfer(from: &Mutex<i64>, to: &Mutex<i64>, between: impl FnOnce()) {
    // A thread that is told of a deadlock panics, which poisons the lock that it holds. It has changed nothing by then.
    let mut from = from.lock().unwrap_or_else(PoisonError::into_inner);
    between();
    let mut to = to.lock().unwrap_or_else(PoisonError::into_inner);
    *from -= 1;
    *to += 1;
}

/// The barrier stages the bad case: each has its first lock before either asks for its second.
fn deadlock() {
    let ([a, b], both_hold_one) = (accounts(), &Barrier::new(2));
    // We print the report ourselves.
    let hook = panic::take_hook();
    panic::set_hook(Box::new(|_| ()));
    let results = thread::scope(|scope| {
        let threads = [("a-to-b", &a, &b), ("b-to-a", &b, &a)].map(|(name, from, to)| {
            let pay = move || transfer(from, to, || _ = both_hold_one.wait());
            thread::Builder::new().name(name.into()).spawn_scoped(scope, pay).unwrap()
        });
        threads.map(|thread| thread.join())
    });
    panic::set_hook(hook);
    let report = results.into_iter().find_map(|result| result.err()?.downcast::<String>().ok());
    broken("payer first", report.is_some(), "the wait that would close the cycle panics:");
    report.into_iter().for_each(print_report);
}

/// Nobody waits for a lock, so there is no deadlock. But threads that keep in step, as the barrier has them do, back
/// off together for ever.
fn livelock() {
    const TRIES: usize = 1000;
    let (accounts, in_step) = (accounts::<2>(), Barrier::new(2));
    let try_transfer = |me: usize| {
        let mut from = accounts[me].lock().unwrap();
        in_step.wait();
        let paid = accounts[1 - me].try_lock().map(|mut to| (*from, *to) = (*from - 1, *to + 1)).is_ok();
        in_step.wait();
        paid
    };
    let paid: usize = together(2, |me| (0..TRIES).filter(|_| try_transfer(me)).count()).iter().sum();
    broken("try_lock, and back off", paid == 0, format!("{paid} transfers in {} tries", 2 * TRIES));
}

/// One thread, so this run cannot deadlock. The checker still sees both orders.
fn lock_order_report() {
    let [a, b] = accounts();
    transfer(&a, &b, || ());
    transfer(&b, &a, || ());
    let reports = debug::lock_order_reports();
    broken("payer first", !reports.is_empty(), "no deadlock this time, but the checker reports:");
    reports.iter().for_each(print_report);
}

/// Always locks the account with the lower number first. A cycle of waits would need a step from higher to lower.
fn transfer_in_order(accounts: &[Mutex<i64>], from: usize, to: usize) {
    let mut lower = accounts[from.min(to)].lock().unwrap();
    dawdle();
    let mut higher = accounts[from.max(to)].lock().unwrap();
    let (from, to) = if from < to { (&mut lower, &mut higher) } else { (&mut higher, &mut lower) };
    **from -= 1;
    **to += 1;
}

fn in_order() {
    const ACCOUNTS: usize = 4;
    // The rank tells the checker the order that we mean.
    let accounts: Vec<_> = (0..ACCOUNTS as u32).map(|number| Mutex::with_rank(OPENING_BALANCE, number)).collect();
    let reports_before = debug::lock_order_reports().len();
    // A thread for each payer and payee.
    let transfers = common::repeat_for(200 * MS, ACCOUNTS * (ACCOUNTS - 1), |id| {
        let from = id % ACCOUNTS;
        transfer_in_order(&accounts, from, (from + 1 + id / ACCOUNTS) % ACCOUNTS);
    });
    let transfers: u64 = transfers.iter().sum();
    let missing: i64 = accounts.iter().map(|account| OPENING_BALANCE - *account.lock().unwrap()).sum();
    let reports = debug::lock_order_reports().len() - reports_before;
    let outcome = format!("{transfers} transfers, {missing} missing from the total, {reports} reports");
    fixed("lower number first", missing == 0 && reports == 0, outcome);
}

fn main() {
    common::start("Bank transfers that deadlock, that livelock, and that finish under a lock order.");
    common::run(common::all_cpus(), || {
        heading("Two threads pay each other at once");
        deadlock();
        livelock();

        debug::check_lock_order(true);
        heading("One thread pays one way and then the other, with lock-order checking on");
        lock_order_report();
        heading("Every account pays every other at once, with lock-order checking on");
        in_order();
    });
}
