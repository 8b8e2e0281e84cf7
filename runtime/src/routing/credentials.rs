//! `setuid`, which a green thread leaves to an OS thread.
//!
//! glibc has every other kernel thread make the call, and then makes it itself. It takes a green caller's worker for
//! one of those others, so the worker would make it twice. If the first call made root the effective user, the second
//! would make root the real one too. The other calls of this kind give the same result when they are repeated.

use super::convert::{errno, set_errno};
use super::threads::without_adoption;
use crate::sys::route;
use crate::task::{Context, local};
use libc::{c_int, uid_t};

route! {
    fn setuid(user: uid_t) -> c_int {
        // SAFETY: the call takes no pointer.
        let call = move || unsafe { setuid::real(user) };
        if !local().is_green() || matches!(Context::of_libc_caller(), Context::Os | Context::Handler) {
            return call();
        }
        let thread = without_adoption(|| std::thread::Builder::new().spawn(move || (call(), errno())));
        let (result, error) = thread.ok().and_then(|thread| thread.join().ok()).unwrap_or((-1, libc::EAGAIN));
        if result != 0 {
            set_errno(error);
        }
        result
    }
}
