//! setpark in a library that is loaded late, as a Python extension is.

use crate::support::*;
use std::ffi::{CString, c_void};
use std::{mem::transmute, os::unix::ffi::OsStrExt};

#[test]
fn a_library_loaded_with_dlopen_runs_on_os_threads() {
    let output = success_of(&mut child_test(|| {
        let path = CString::new(example("libplugin.so").get_program().as_bytes()).unwrap();
        // SAFETY: the library is our own, and the function has this signature.
        let sum_below = unsafe {
            let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
            transmute::<*mut c_void, Option<extern "C" fn(u32) -> u32>>(libc::dlsym(library, c"sum_below".as_ptr()))
        };
        assert_eq!(sum_below.unwrap()(100), 4950);
    }));
    let why = "setpark is in a library that was loaded with dlopen";
    assert_eq!(text(&output.stderr), format!("setpark: each thread gets an OS thread, because {why}\n"));
}
