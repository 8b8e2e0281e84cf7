//! A routed futex wait against a wake.

use crate::sched::modelled::{check, spawn_green};
use crate::sys::Instant;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::Relaxed;
use loom::thread::JoinHandle;
use shipped::{FutexResult, Futexes};
use std::{ptr, rc::Rc};

#[path = "../../src/routing/futex.rs"]
mod shipped;

const SOON: Instant = Instant(1);

/// Two words that share a bucket.
struct Words {
    futexes: Futexes<1>,
    words: [AtomicU32; 2],
}

impl Words {
    fn new() -> Rc<Self> {
        Rc::new(Self { futexes: Futexes::new(), words: Default::default() })
    }

    fn waiter(self: &Rc<Self>, word: usize, deadline: Instant) -> JoinHandle<FutexResult> {
        let this = self.clone();
        spawn_green(move || this.futexes.wait(&this.words[word], 0, deadline))
    }

    /// Changes a word, as weakly as a caller may, and wakes one waiter.
    fn release(&self, word: usize) -> usize {
        self.words[word].store(1, Relaxed);
        self.futexes.wake(ptr::from_ref(&self.words[word]).addr(), 1)
    }
}

#[test]
fn a_waiter_sees_the_change_or_the_waker_sees_the_waiter() {
    check(4, || {
        let words = Words::new();
        let waiter = words.waiter(0, Instant::NEVER);
        let woken = words.release(0);
        assert_eq!(waiter.join().unwrap(), if woken == 1 { FutexResult::Woken } else { FutexResult::Changed });
    });
}

#[test]
fn a_wake_counts_exactly_the_waiters_that_report_it() {
    check(2, || {
        let words = Words::new();
        let waiters = [words.waiter(0, SOON), words.waiter(0, SOON)];
        let woken = words.release(0);
        let outcomes = waiters.map(|waiter| waiter.join().unwrap());
        assert_eq!(outcomes.iter().filter(|&outcome| *outcome == FutexResult::Woken).count(), woken);
    });
}

#[test]
fn a_wake_is_not_spent_on_another_word_of_the_bucket() {
    check(2, || {
        let words = Words::new();
        let waiters = [words.waiter(1, Instant::NEVER), words.waiter(0, Instant::NEVER)];
        for (word, waiter) in waiters.into_iter().rev().enumerate() {
            let woken = words.release(word);
            assert_eq!(waiter.join().unwrap() == FutexResult::Woken, woken == 1);
        }
    });
}
