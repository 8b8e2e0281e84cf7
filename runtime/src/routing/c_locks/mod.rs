//! pthread mutexes, condition variables and rwlocks, whose green waiters park.
//!
//! Each lock is still glibc's: only glibc's functions change it, and an OS thread waits in glibc as it always did. A
//! green thread never waits there. It tries the lock and, if that fails, parks in a table beside it. Our unlock calls
//! glibc's, which wakes a waiter in the kernel, and then wakes one in the table. Nothing here allocates, so an
//! allocator may use these locks.
//!
//! Some code reaches glibc's unlock or signal without passing ours:
//!
//! | That code                                   | Is dealt with by                                                |
//! |---------------------------------------------|-----------------------------------------------------------------|
//! | another process                             | leaving shared locks, and other special kinds, to glibc         |
//! | glibc's own wait on a condition variable    | waking a waiter first, which then tries the mutex on a timer    |
//! | a library with `RTLD_DEEPBIND` or `dlmopen` | leaving every lock to glibc once one has been loaded            |
//!
//! Rejected: locks of our own in place of glibc's, which any such code would corrupt.

mod acquire;
mod bucket;
mod cond;
mod loader;
mod table;

use super::family::Family;
use crate::sys::glibc::lock_kinds::{CondFlags, has_own_malloc};

/// Turns the family on, unless the program has its own definition of one of these functions or of `malloc`.
pub fn enable() {
    // A worker calls `malloc` to start a thread, so it could wait for ever on a lock whose holder had parked in there.
    if Family::Locks.is_on()
        && acquire::are_ours()
        && cond::are_ours()
        && loader::are_ours()
        && has_own_malloc()
        && let Some(flags) = CondFlags::learn()
    {
        table::enable(flags);
    }
}
