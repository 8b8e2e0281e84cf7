//! Calls that no event can serve, and that are known to take long. A green thread gives up its CPU before it makes one,
//! so the other threads need not wait for the monitor to notice. The call itself is libc's.

use super::convert::{errno, set_errno};
use super::family::Family;
use crate::sched;
use crate::sys::route;
use crate::task::Context;
use libc::{addrinfo, c_char, c_int, id_t, idtype_t, off_t, pid_t, rusage, siginfo_t, sockaddr, socklen_t};
use std::{ffi::CStr, net::IpAddr};

/// Makes `call`, and first gives up the caller's CPU if it `may_wait`.
#[inline]
pub fn give_up_cpu<R>(may_wait: bool, call: impl FnOnce() -> R) -> R {
    if may_wait && Family::Blocking.is_on() && Context::of_libc_caller() == Context::Green {
        sched::blocking(call)
    } else {
        call()
    }
}

/// Whether `host` has to be looked up. An address that is written in digits does not.
fn is_name(host: *const c_char) -> bool {
    // SAFETY: only `getaddrinfo` calls this, and its caller vouches for the string.
    let text = (!host.is_null()).then(|| unsafe { CStr::from_ptr(host) }.to_str());
    text.is_some_and(|text| !text.is_ok_and(|text| text.parse::<IpAddr>().is_ok()))
}

/// Each entry is a function's signature, and the condition under which it may wait.
macro_rules! blocking {
    ($(fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty, if $may_wait:expr;)*) => {
        route! {$(
            fn $name($($argument: $type),*) -> $result {
                // SAFETY: the caller vouches for the arguments.
                give_up_cpu($may_wait, || unsafe { $name::real($($argument),*) })
            }
        )*}
    };
}

blocking! {
    fn getaddrinfo(
        host: *const c_char,
        service: *const c_char,
        hints: *const addrinfo,
        found: *mut *mut addrinfo,
    ) -> c_int, if is_name(host);
    fn getnameinfo(
        address: *const sockaddr,
        length: socklen_t,
        host: *mut c_char,
        host_length: socklen_t,
        service: *mut c_char,
        service_length: socklen_t,
        flags: c_int,
    ) -> c_int, if flags & libc::NI_NUMERICHOST == 0;

    fn wait(status: *mut c_int) -> pid_t, if true;
    fn waitpid(child: pid_t, status: *mut c_int, flags: c_int) -> pid_t, if flags & libc::WNOHANG == 0;
    fn wait4(child: pid_t, status: *mut c_int, flags: c_int, usage: *mut rusage) -> pid_t, if flags & libc::WNOHANG == 0;
    fn waitid(kind: idtype_t, id: id_t, info: *mut siginfo_t, flags: c_int) -> c_int, if flags & libc::WNOHANG == 0;
    fn system(command: *const c_char) -> c_int, if true;

    fn fsync(fd: c_int) -> c_int, if true;
    fn fdatasync(fd: c_int) -> c_int, if true;
    fn syncfs(fd: c_int) -> c_int, if true;
    fn lockf(fd: c_int, command: c_int, length: off_t) -> c_int, if command == libc::F_LOCK;
}

route! {
    fn flock(fd: c_int, operation: c_int) -> c_int {
        // SAFETY: the call takes no pointer.
        let lock = |operation| unsafe { flock::real(fd, operation) };
        if operation & libc::LOCK_NB != 0 || Context::of_caller() != Context::Green {
            return lock(operation);
        }
        // Most locks are free, and taking one is far cheaper than giving up the CPU.
        let before = errno();
        match lock(operation | libc::LOCK_NB) {
            -1 if errno() == libc::EWOULDBLOCK => set_errno(before),
            result => return result,
        }
        give_up_cpu(true, || lock(operation))
    }
}
