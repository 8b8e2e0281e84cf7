//! A race needs no second CPU. A tick between a thread's load and its store is enough: other threads run, and the
//! store then wipes out all that they did.

mod common;

use common::{add_one, broken, dawdle, fixed, heading, together};
use setpark::sync::Mutex;
use setpark::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const THREADS: usize = 4;
const EACH: usize = 25_000;
const TOTAL: usize = THREADS * EACH;
const NULL: usize = usize::MAX;

/// Adds 1 to a counter `TOTAL` times, and returns the counter.
fn count(lock: Option<&Mutex<()>>) -> usize {
    let count = AtomicU64::new(0);
    together(THREADS, |_| {
        for _ in 0..EACH {
            let _guard = lock.map(|lock| lock.lock().unwrap());
            add_one(&count);
        }
    });
    count.into_inner() as usize
}

/// Inserts `TOTAL` nodes at the head of a list, and returns its length. A node is an index into `next`.
fn insert(lock: Option<&Mutex<()>>) -> usize {
    let head = AtomicUsize::new(NULL);
    let next: Vec<_> = (0..TOTAL).map(|_| AtomicUsize::new(NULL)).collect();
    together(THREADS, |id| {
        for node in (id..TOTAL).step_by(THREADS) {
            let _guard = lock.map(|lock| lock.lock().unwrap());
            next[node].store(head.load(Relaxed), Relaxed); // node->next = head;
            dawdle(); // Any node that is inserted now will be cut off.
            head.store(node, Relaxed); // head = node;
        }
    });
    let (mut node, mut length) = (head.into_inner(), 0);
    while node != NULL {
        (node, length) = (next[node].load(Relaxed), length + 1);
    }
    length
}

fn compare(title: &str, program: fn(Option<&Mutex<()>>) -> usize) {
    heading(format!("{THREADS} threads each {title} {EACH} times"));
    let found = program(None);
    broken("no lock", found != TOTAL, format!("{found} of {TOTAL}"));
    let found = program(Some(&Mutex::new(())));
    fixed("Mutex", found == TOTAL, format!("{found} of {TOTAL}"));
}

fn main() {
    common::start("A counter and a list lose updates on one CPU, by preemption alone. A lock cures both.");
    common::run(common::one_cpu(), || {
        compare("add 1 to a counter", count);
        compare("insert into a list", insert);
    });
}
