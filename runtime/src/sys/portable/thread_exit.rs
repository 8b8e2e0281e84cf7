//! A call at the end of an OS thread, from the destructor of a thread-local.
//!
//! Another thread-local's destructor may run later, take a lock, and so ask for a second call. A thread-local cannot be
//! used again once destroyed, so there are four, as POSIX makes four passes over its keys.

use std::cell::Cell;

struct AtExit(Cell<Option<fn()>>);

impl Drop for AtExit {
    fn drop(&mut self) {
        self.0.take().inspect(|call| call());
    }
}

thread_local! {
    static FIRST: AtExit = const { AtExit(Cell::new(None)) };
    static SECOND: AtExit = const { AtExit(Cell::new(None)) };
    static THIRD: AtExit = const { AtExit(Cell::new(None)) };
    static FOURTH: AtExit = const { AtExit(Cell::new(None)) };
}

/// Has `call` run when the calling thread ends, in place of any earlier one. A fifth round is never run.
pub fn at_thread_exit(call: fn()) {
    let _ = [&FIRST, &SECOND, &THIRD, &FOURTH].iter().any(|key| key.try_with(|slot| slot.0.set(Some(call))).is_ok());
}
