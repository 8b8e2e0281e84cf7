//! A shared library that is loaded while the test runs.

use std::ffi::{CStr, CString, c_void};
use std::{mem::transmute, os::unix::ffi::OsStrExt, path::Path};

pub struct Library(*mut c_void);

// SAFETY: the loader's handles belong to no thread.
unsafe impl Send for Library {}
// SAFETY: as above.
unsafe impl Sync for Library {}

impl Library {
    pub fn open(path: &Path) -> Self {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        // SAFETY: the library is one of these tests' own.
        let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
        assert!(!handle.is_null());
        Self(handle)
    }

    pub fn find(&self, name: &CStr) -> *mut c_void {
        // SAFETY: the handle is open, and the name ends in a NUL.
        unsafe { libc::dlsym(self.0, name.as_ptr()) }
    }

    pub fn call(&self, name: &CStr, argument: i32) -> i32 {
        // SAFETY: tests call only functions that have this signature.
        unsafe { transmute::<*mut c_void, extern "C" fn(i32) -> i32>(self.find(name))(argument) }
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        // SAFETY: no call is under way.
        assert_eq!(unsafe { libc::dlclose(self.0) }, 0);
    }
}
