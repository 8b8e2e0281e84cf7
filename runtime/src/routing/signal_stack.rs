//! `sigaltstack`. A stack that a green thread installs goes with it from worker to worker, and ends with it.

use super::convert::set_errno;
use crate::sys::{fork, route};
use crate::task::Masked;
use libc::{c_int, stack_t};

route! {
    fn sigaltstack(new: *const stack_t, old: *mut stack_t) -> c_int {
        let masked = Masked::new();
        let green = masked.local().stack().zip(masked.local().host()).filter(|_| fork::has_workers());
        // SAFETY: the caller vouches for the pointers, and for the stack.
        unsafe {
            let Some((stack, host)) = green else { return sigaltstack::real(new, old) };
            match stack.replace_signal_stack(new.as_ref().copied().as_ref(), &host.signal_stack) {
                Ok(before) if !old.is_null() => old.write(before),
                Ok(_) => {}
                Err(error) => {
                    set_errno(error.raw_os_error().unwrap_or(libc::EINVAL));
                    return -1;
                }
            }
        }
        0
    }
}
