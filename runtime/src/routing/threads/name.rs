//! The name that a green thread gives itself with `pthread_setname_np`, as std's start routine does.
//!
//! glibc would pass it to the kernel, and so rename the worker that other threads share.

use super::adopted::Adopted;
use crate::routing::family::Family;
use crate::sched;
use crate::sys;
use crate::task::local;
use libc::{c_char, c_int, pthread_t};
use std::{cell::Cell, ffi::CStr};

/// The bytes of the kernel's name for a thread, with its NUL.
const NAME_BYTES: usize = 16;

thread_local!(static NAME: Cell<Option<[u8; NAME_BYTES]>> = const { Cell::new(None) });

pub fn are_ours() -> bool {
    pthread_setname_np::is_ours() && pthread_getname_np::is_ours()
}

fn is_green_caller(thread: pthread_t) -> bool {
    // SAFETY: the call takes no arguments.
    local().is_green() && Family::Threads.is_on() && thread == unsafe { libc::pthread_self() }
}

/// Gives an adopted thread's task the name that std has for it. The one that std passes to libc is cut short.
fn copy_std_name() {
    let task = sched::current();
    // SAFETY: a thread holds a reference to its own task, and a name that is not there cannot have been borrowed.
    unsafe {
        if task.name().is_none() && Adopted::is_caller() {
            task.set_name(std::thread::current().name().map(String::from));
        }
    }
}

sys::route! {
    fn pthread_setname_np(thread: pthread_t, name: *const c_char) -> c_int {
        if !is_green_caller(thread) {
            // SAFETY: the caller vouches for the arguments.
            return unsafe { pthread_setname_np::real(thread, name) };
        }
        // SAFETY: the caller passes a C string.
        let (name, mut padded) = (unsafe { CStr::from_ptr(name) }.to_bytes_with_nul(), [0; NAME_BYTES]);
        let Some(front) = padded.get_mut(..name.len()) else { return libc::ERANGE };
        front.copy_from_slice(name);
        NAME.set(Some(padded));
        copy_std_name();
        0
    }

    fn pthread_getname_np(thread: pthread_t, buffer: *mut c_char, length: usize) -> c_int {
        // SAFETY: the caller vouches for the arguments, and so for `length` bytes of the buffer.
        unsafe {
            match NAME.get().filter(|_| is_green_caller(thread) && length >= NAME_BYTES) {
                Some(name) => buffer.cast::<[u8; NAME_BYTES]>().write(name),
                None => return pthread_getname_np::real(thread, buffer, length),
            }
        }
        0
    }
}
