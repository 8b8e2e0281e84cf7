//! Three structures that let threads in at the same time: with a lock for each node, with two locks, and with none.

mod common;

use common::{MS, broken, dawdle, fixed, heading, repeat_for, together, yield_until};
use setpark::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use setpark::sync::atomic::{AtomicU8, AtomicUsize};
use setpark::sync::{Mutex, MutexGuard};

/// A node is an index, and its own key or value. Node 0 is a dummy that comes before all the others.
const NULL: usize = usize::MAX;

/// A sorted list, with a lock on each node's link to the next.
struct List {
    next: Vec<Mutex<usize>>,
    hand_over_hand: bool,
}

impl List {
    /// Returns, locked, the link that points at `key` or would do so.
    fn find(&self, key: usize) -> MutexGuard<'_, usize> {
        let mut link = self.next[0].lock().unwrap();
        while *link < key {
            let node = *link;
            if self.hand_over_hand {
                // The new lock is taken before the assignment drops the old. So nobody can remove the node meanwhile.
                link = self.next[node].lock().unwrap();
            } else {
                drop(link);
                dawdle(); // If the node is removed now, we go on to change a link that is no longer in the list.
                link = self.next[node].lock().unwrap();
            }
        }
        link
    }

    /// False if the key was there already.
    fn insert(&self, key: usize) -> bool {
        let mut link = self.find(key);
        let absent = *link != key;
        if absent {
            *self.next[key].lock().unwrap() = *link;
            *link = key;
        }
        absent
    }

    /// False if the key was not there.
    fn remove(&self, key: usize) -> bool {
        let mut link = self.find(key);
        let present = *link == key;
        if present {
            *link = *self.next[key].lock().unwrap();
        }
        present
    }
}

/// Has each thread insert and remove a key of its own. Says whether every key was always as its thread had left it.
fn use_list(hand_over_hand: bool) -> (bool, String) {
    const THREADS: usize = 4;
    let list = List { next: (0..=THREADS).map(|_| Mutex::new(NULL)).collect(), hand_over_hand };
    let faults = AtomicUsize::new(0);
    let rounds = repeat_for(150 * MS, THREADS, |id| {
        if !(list.insert(id + 1) & list.remove(id + 1)) {
            faults.fetch_add(1, Relaxed);
        }
    });
    let (faults, rounds) = (faults.into_inner(), rounds.iter().sum::<u64>());
    (faults == 0, format!("{faults} of {rounds} keys vanished or came back"))
}

/// Michael and Scott's queue. `head` is always a dummy node, so a push and a pop never need the same lock.
struct TwoLockQueue {
    head: Mutex<usize>,
    tail: Mutex<usize>,
    /// Atomic, because in an empty queue a push writes the very link that a pop reads.
    next: Vec<AtomicUsize>,
}

impl TwoLockQueue {
    fn push(&self, node: usize) {
        let mut tail = self.tail.lock().unwrap();
        // Release and the Acquire in `pop` would carry the node's contents, which no common lock does.
        self.next[*tail].store(node, Release);
        *tail = node;
    }

    fn pop(&self) -> Option<usize> {
        let mut head = self.head.lock().unwrap();
        let first = self.next[*head].load(Acquire);
        (first != NULL).then(|| {
            *head = first; // It is the dummy now.
            first
        })
    }
}

/// Has one thread push the odd numbers and one the even, while two pop. Says whether each came once, and in order.
fn use_queue() -> (bool, String) {
    const ITEMS: usize = 40_000;
    let next = (0..=ITEMS).map(|_| AtomicUsize::new(NULL)).collect();
    let queue = TwoLockQueue { head: Mutex::new(0), tail: Mutex::new(0), next };
    let popped = together(4, |id| {
        let mut got = Vec::new();
        match id {
            0 | 1 => (id + 1..=ITEMS).step_by(2).for_each(|item| queue.push(item)),
            _ => (0..ITEMS / 2).for_each(|_| yield_until(|| queue.pop().map(|item| got.push(item)).is_some())),
        }
        got
    });
    let in_order = |got: &Vec<usize>| (0..2).all(|parity| got.iter().filter(|&item| item % 2 == parity).is_sorted());
    let mut all = popped.concat();
    all.sort();
    all.dedup();
    let ordered = popped.iter().all(in_order);
    let order = if ordered { "in order" } else { "out of order" };
    (all.len() == ITEMS && ordered, format!("{} of {ITEMS} items came, {order}", all.len()))
}

/// xv6's pipe without its lock. That is safe with one reader and one writer, as each count then has one writer.
#[derive(Default)]
struct Pipe {
    data: [AtomicU8; Self::SIZE],
    nread: AtomicUsize,
    nwrite: AtomicUsize,
}

impl Pipe {
    const SIZE: usize = 32;

    fn write(&self, byte: u8, count_first: bool) {
        let nwrite = self.nwrite.load(Relaxed);
        // Acquire pairs with the Release in `read`: the reader has finished with the slot.
        yield_until(|| nwrite < self.nread.load(Acquire) + Self::SIZE);
        if count_first {
            // The order that a compiler or a CPU is free to choose, if the store below is not a Release.
            self.nwrite.store(nwrite + 1, Relaxed);
            dawdle();
        }
        self.data[nwrite % Self::SIZE].store(byte, Relaxed);
        self.nwrite.store(nwrite + 1, Release);
    }

    fn read(&self) -> u8 {
        let nread = self.nread.load(Relaxed);
        // Acquire pairs with the Release in `write`: the byte is in the slot.
        yield_until(|| nread < self.nwrite.load(Acquire));
        let byte = self.data[nread % Self::SIZE].load(Relaxed);
        self.nread.store(nread + 1, Release);
        byte
    }
}

/// Says whether every byte came out as it went in.
fn use_pipe(count_first: bool) -> (bool, String) {
    const BYTES: usize = 30_000;
    let pipe = Pipe::default();
    let wrong = together(2, |id| match id {
        0 => (0..BYTES).map(|n| pipe.write(n as u8, count_first)).count(),
        _ => (0..BYTES).filter(|&n| pipe.read() != n as u8).count(),
    })[1];
    (wrong == 0, format!("{wrong} of {BYTES} bytes were wrong"))
}

fn main() {
    common::start("A hand-over-hand list, a queue with two locks, and a pipe with none.");
    common::run(common::all_cpus(), || {
        heading("A sorted list with a lock for each node");
        let (right, outcome) = use_list(false);
        broken("let go, then take the next", !right, outcome);
        let (right, outcome) = use_list(true);
        fixed("hand over hand", right, outcome);

        heading("A queue with two producers and two consumers");
        let (right, outcome) = use_queue();
        fixed("a lock for each end", right, outcome);

        heading("A pipe with one reader, one writer and no lock");
        let (right, outcome) = use_pipe(true);
        broken("the count, then the byte", !right, outcome);
        let (right, outcome) = use_pipe(false);
        fixed("the byte, then the count", right, outcome);
    });
}
