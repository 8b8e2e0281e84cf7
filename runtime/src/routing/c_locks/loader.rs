//! Noticing a library that will bind to glibc's functions instead of ours, before any of its code runs.
//!
//! Such a library's `pthread_cond_signal` leaves no trace if glibc knows of no waiter, so a parked one would never
//! wake.

use super::table;
use crate::sys;
use libc::{Lmid_t, c_char, c_int};

pub fn are_ours() -> bool {
    dlopen::is_ours() && dlmopen::is_ours()
}

// glibc searches the run path of the object that calls these, so they must not be called from here.
sys::route_by_tail_call! {
    fn dlopen(_path: *const c_char, flags: c_int) {
        if flags & libc::RTLD_DEEPBIND != 0 {
            table::retire();
        }
    }

    fn dlmopen(namespace: Lmid_t, _path: *const c_char, flags: c_int) {
        if namespace != libc::LM_ID_BASE || flags & libc::RTLD_DEEPBIND != 0 {
            table::retire();
        }
    }
}
