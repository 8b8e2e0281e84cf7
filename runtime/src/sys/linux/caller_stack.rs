//! How much stack the calling OS thread was promised.

use super::calls;
use std::mem::MaybeUninit;

/// The bytes that the calling OS thread's stack may grow to, or `None` if libc cannot tell.
pub fn caller_stack_size() -> Option<usize> {
    if calls::kernel_tid().cast_unsigned() == std::process::id() {
        // The main thread's stack grows on demand. libc would read `/proc` to say the same.
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: `limit` is writable.
        return (unsafe { libc::getrlimit(libc::RLIMIT_STACK, &mut limit) } == 0).then_some(limit.rlim_cur as usize);
    }
    let (mut attributes, mut size) = (MaybeUninit::uninit(), 0);
    // SAFETY: the attributes are used only if the first call has initialised them.
    unsafe {
        (libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0).then(|| {
            libc::pthread_attr_getstacksize(attributes.as_ptr(), &mut size);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
            size
        })
    }
}
