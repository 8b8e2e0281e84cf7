//! A call at the end of an OS thread.
//!
//! It comes from a pthread key's destructor, since that runs after those of thread-locals, which may still take locks.

use std::ffi::c_void;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Has `call` run when the calling thread ends, in place of any earlier one, unless libc has no key or memory to spare.
pub fn at_thread_exit(call: fn()) {
    unsafe extern "C" fn on_exit(call: *mut c_void) {
        // SAFETY: the key's only values are those stored below.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(call)() }
    }
    // It is made without a lock, as the caller may be inside one of ours.
    static KEY: AtomicU64 = AtomicU64::new(u64::MAX);
    // ORDERING: Release pairs with the Acquire below, and carries the key's entry in libc's table.
    // SAFETY: `on_exit` expects a function.
    unsafe {
        let mut key = 0;
        if KEY.load(Relaxed) == u64::MAX
            && libc::pthread_key_create(&mut key, Some(on_exit)) == 0
            && KEY.compare_exchange(u64::MAX, key.into(), Release, Relaxed).is_err()
        {
            libc::pthread_key_delete(key);
        }
        libc::pthread_setspecific(KEY.load(Acquire) as libc::pthread_key_t, call as *const c_void);
    }
}
