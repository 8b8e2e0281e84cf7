//! How much should one lock cover? Threads put keys into a chained hash table, under locks of three sizes.

mod common;

use common::{broken, dawdle, fixed, heading, print_report, together};
use setpark::debug;
use setpark::sync::Mutex;
use setpark::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

const THREADS: usize = 4;
const BUCKETS: usize = 512;
const KEYS: usize = if cfg!(debug_assertions) { 12_000 } else { 32_000 };
const NULL: usize = usize::MAX;

#[derive(Clone, Copy, PartialEq)]
enum Locking {
    None,
    Table,
    Bucket,
    Entry,
}

struct Entry {
    /// An index into `entries`. Under any kind of locking it is written once, so a search needs no lock.
    next: AtomicUsize,
    lock: Mutex<()>,
}

struct Table {
    lock: Mutex<()>,
    bucket_locks: Vec<Mutex<()>>,
    /// The entry for each key, and after those an empty one to head each bucket's chain.
    entries: Vec<Entry>,
}

impl Table {
    fn new() -> Self {
        let entry = |_| Entry { next: AtomicUsize::new(NULL), lock: Mutex::new(()) };
        Self {
            lock: Mutex::new(()),
            bucket_locks: (0..BUCKETS).map(|_| Mutex::new(())).collect(),
            entries: (0..KEYS + BUCKETS).map(entry).collect(),
        }
    }

    /// Adds `key` at the end of its chain, unless it is there already.
    fn put(&self, key: usize, locking: Locking) {
        let bucket = key % BUCKETS;
        let _guard = match locking {
            Locking::Table => Some(self.lock.lock().unwrap()),
            Locking::Bucket => Some(self.bucket_locks[bucket].lock().unwrap()),
            Locking::None | Locking::Entry => None,
        };
        let mut at = KEYS + bucket;
        while at != key {
            let entry = &self.entries[at];
            if entry.next.load(Relaxed) == NULL {
                let _guard = (locking == Locking::Entry).then(|| entry.lock.lock().unwrap());
                // Look again: another thread may have added to the chain while we waited for the entry's lock.
                if entry.next.load(Relaxed) == NULL {
                    dawdle(); // With no lock two threads can be here, and the second store cuts off the first key.
                    entry.next.store(key, Relaxed);
                    return;
                }
            }
            at = entry.next.load(Relaxed);
        }
    }

    /// How many keys a search can reach.
    fn len(&self) -> usize {
        let next = |&at: &usize| Some(self.entries[at].next.load(Relaxed)).filter(|&next| next != NULL);
        (KEYS..KEYS + BUCKETS).map(|head| std::iter::successors(next(&head), next).count()).sum()
    }
}

/// Puts every key into a new table. Says whether all are there afterwards.
fn fill(locking: Locking) -> (bool, String) {
    let (table, share) = (Table::new(), KEYS / THREADS);
    let start = Instant::now();
    together(THREADS, |id| (id * share..(id + 1) * share).for_each(|key| table.put(key, locking)));
    let speed = KEYS as f64 / start.elapsed().as_secs_f64() / 1e3;
    let missing = KEYS - table.len();
    (missing == 0, format!("{missing:5} keys missing {speed:6.0} puts/ms"))
}

fn main() {
    common::start("A hash table loses keys with no lock. One lock is right but slow; smaller locks let CPUs share.");
    common::warn_of_debug_build();
    common::run(common::all_cpus(), || {
        heading(format!("{THREADS} threads put {KEYS} keys into {BUCKETS} buckets"));
        let (right, outcome) = fill(Locking::None);
        broken("no lock", !right, outcome);
        for (name, locking) in
            [("one lock", Locking::Table), ("a lock per bucket", Locking::Bucket), ("a lock per entry", Locking::Entry)]
        {
            let (right, outcome) = fill(locking);
            fixed(name, right, outcome);
        }

        // A run of its own, as recording slows every lock.
        heading("Lock statistics for the three, worst first: each is taken as often, but one is waited for");
        debug::record_lock_stats(true);
        [Locking::Table, Locking::Bucket, Locking::Entry].into_iter().for_each(|locking| _ = fill(locking));
        debug::record_lock_stats(false);
        print_report(debug::lock_stats());
    });
}
