//! `pthread_getattr_np`, by which interpreters, collectors and `stacker` find the ends of their stack.
//!
//! glibc's own fails for a green thread with `ESRCH`, when it asks the kernel about a tid that only glibc knows.

use crate::sys::Platform;
use crate::sys::glibc::symbol_after_ours;
use crate::task::local;
use libc::{c_int, pthread_attr_t, pthread_t};
use std::mem::transmute;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// libc's function, or zero until the first call. std makes that before `main`.
/// ORDERING: Relaxed, as it is only an address.
static LIBC: AtomicUsize = AtomicUsize::new(0);

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_getattr_np(thread: pthread_t, attributes: *mut pthread_attr_t) -> c_int {
    #[cfg(feature = "sim")]
    if super::simulated::is_start_up_question() {
        return libc::ENOSYS;
    }
    if let Some(stack) = local().stack().filter(|stack| Platform::get().glibc.pthread_of(stack.block) == thread) {
        // The caller may fill all that it is told of, and a tick must still fit below that.
        let foot = stack.guard.end + Platform::get().tick_room();
        // SAFETY: the caller vouches for `attributes`, which is initialised first.
        return unsafe {
            libc::pthread_attr_init(attributes);
            libc::pthread_attr_setguardsize(attributes, stack.guard.len());
            libc::pthread_attr_setstack(attributes, foot as *mut _, stack.base - foot)
        };
    }
    if LIBC.load(Relaxed) == 0 {
        let Some(address) = symbol_after_ours(c"pthread_getattr_np") else { return libc::ENOSYS };
        LIBC.store(address, Relaxed);
    }
    type GetAttributes = unsafe extern "C" fn(pthread_t, *mut pthread_attr_t) -> c_int;
    // SAFETY: this is the function that ours stands in for, and the caller vouches for the arguments.
    unsafe { transmute::<usize, GetAttributes>(LIBC.load(Relaxed))(thread, attributes) }
}
