//! An executable that defines `malloc` itself, as the allocator crates' "override" features make it do.

#[path = "../../tests/support/mod.rs"]
mod support;

use std::ffi::c_void;
use support::*;

unsafe extern "C" {
    safe fn __libc_malloc(size: usize) -> *mut c_void;
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut c_void {
    __libc_malloc(size)
}

#[test]
fn each_thread_gets_an_os_thread() {
    let output = success_of(&mut child_test(|| assert_eq!(setpark::run(|| 7), 7)));
    let said = text(&output.stderr);
    assert!(said.contains("an OS thread, because the executable replaces libc's malloc"), "{said}");
}
