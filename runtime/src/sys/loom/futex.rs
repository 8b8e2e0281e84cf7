//! A model of the kernel's futex, and spins that sleep on it.

use super::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sys::clock::Instant;
use std::cell::RefCell;

std::thread_local! {
    /// Sleepers by address. loom runs a whole model on one OS thread, and must not take this list for synchronisation.
    static SLEEPERS: RefCell<Vec<(usize, loom::thread::Thread)>> = const { RefCell::new(Vec::new()) };
}

/// Sleeps while `word` holds `expected`. Any finite deadline passes at once, at every point where loom can put it.
pub fn futex_wait(word: &AtomicU32, expected: u32, deadline: Instant) -> bool {
    // A read-modify-write sees the latest value, as the kernel does; a load might not.
    if word.fetch_add(0, Relaxed) != expected {
        return true;
    }
    if deadline != Instant::NEVER {
        return false;
    }
    SLEEPERS.with_borrow_mut(|sleepers| sleepers.push((std::ptr::from_ref(word).addr(), loom::thread::current())));
    loom::thread::park();
    true
}

/// Wakes every sleeper on `word`.
pub fn futex_wake(word: *const AtomicU32) {
    let woken: Vec<_> = SLEEPERS.with_borrow_mut(|all| all.extract_if(.., |(at, _)| *at == word.addr()).collect());
    woken.into_iter().for_each(|(_, thread)| thread.unpark());
}

/// Paces a spin. loom would let two spinners take turns for ever, so those on a guard lock sleep instead.
#[derive(Debug, Default)]
pub struct Backoff(());

impl Backoff {
    /// Lets another thread run.
    pub fn pause(&mut self) {
        loom::thread::yield_now();
    }

    pub(crate) fn pause_while(&mut self, word: &AtomicU32, value: u32) {
        futex_wait(word, value, Instant::NEVER);
    }

    /// Called as a guard lock is released.
    pub(crate) fn changed(word: &AtomicU32) {
        futex_wake(word);
    }
}
