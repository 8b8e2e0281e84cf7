//! The one answer to "may this caller park?"

use super::local::{Local, local};
use super::mask::{Masked, is_disabled};
use crate::sys::{Host, fork};

/// What the caller is, as far as waiting goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    /// A green thread that may park.
    Green,
    /// An OS thread, which waits in the kernel. So does a green thread's copy in the child of a `fork`.
    Os,
    /// A thread of either kind that holds a mask. setpark's own waits panic, and routed ones wait in the kernel.
    Masked,
    /// A signal handler on a green thread. It may have interrupted `malloc`, and its signal is blocked on this worker,
    /// so it waits in the kernel. Only `of_libc_caller` looks for this.
    Handler,
}

impl Context {
    /// The context of a caller that has not taken the runtime's mask. Signal-safe.
    #[inline(always)]
    pub fn of_caller() -> Self {
        Self::new(local(), is_disabled())
    }

    /// The context of a caller that holds `masked`, which itself does not count. Signal-safe.
    #[inline(always)]
    pub(crate) fn under(masked: &Masked) -> Self {
        Self::new(masked.local(), !masked.is_outermost())
    }

    /// As `of_caller`, for a libc function that a signal handler may call. It costs a green thread a system call.
    #[inline]
    pub fn of_libc_caller() -> Self {
        let in_handler = || Masked::new().local().host().is_some_and(Host::caller_in_handler);
        match Self::of_caller() {
            Self::Green if in_handler() => Self::Handler,
            context => context,
        }
    }

    #[inline(always)]
    fn new(local: &Local, masked: bool) -> Self {
        if masked {
            Self::Masked
        } else if local.is_green() && fork::has_workers() {
            Self::Green
        } else {
            Self::Os
        }
    }
}

/// Panics if the caller may not park. Call it before queuing, so that the panic leaves nothing half done.
#[inline]
#[track_caller]
pub fn assert_may_park() {
    if Context::of_caller() == Context::Masked {
        parked_while_masked();
    }
}

#[cold]
#[track_caller]
pub fn parked_while_masked() -> ! {
    panic!(
        "a thread may not park while it holds a SpinLock or the interrupt mask (interrupt::disable): \
         drop that guard before it waits"
    )
}
