//! What OS threads need of the kernel, from std alone. It serves every target that has no green threads.
//!
//! Unlike their namesakes for Linux, these functions may take a lock, so a signal handler must not reach them.

mod futex;
mod thread_exit;

pub use futex::{futex_wait, futex_wake};
pub use std::thread::yield_now as yield_core;
pub use thread_exit::at_thread_exit;

use std::alloc::{GlobalAlloc, Layout, System};
use std::{io, time::Duration};

/// Sleeps for as short a time as the kernel will.
pub fn doze() {
    std::thread::sleep(Duration::from_micros(1));
}

/// Only dumps ask, and there are none here.
pub fn kernel_tid() -> i32 {
    0
}

/// Zeroed memory that is never freed, aligned as a small page is. It does not come from the program's allocator.
pub fn map(length: usize) -> io::Result<usize> {
    let layout = Layout::from_size_align(length.max(1), 4096).map_err(|_| io::ErrorKind::OutOfMemory)?;
    // SAFETY: the layout is not empty.
    let memory = unsafe { System.alloc_zeroed(layout) };
    if memory.is_null() { Err(io::ErrorKind::OutOfMemory.into()) } else { Ok(memory as usize) }
}

/// No stack is unwound here, so no register is read.
pub mod arch {
    pub use crate::sys::registers::Registers;

    impl Registers {
        pub fn here() -> Self {
            Self::default()
        }
    }
}
