//! Messages from places that may neither lock nor allocate.

use super::arch::syscall;
use std::{fmt, io};

/// Writes one line to stderr, with no lock and no allocation.
pub fn warn(message: fmt::Arguments<'_>) {
    use io::Write;
    let mut buffer = [0; 1024];
    let mut cursor = io::Cursor::new(&mut buffer[..1023]);
    // A message that is too long is cut short.
    let _ = cursor.write_fmt(message);
    let length = cursor.position() as usize;
    buffer[length] = b'\n';
    // SAFETY: the buffer holds that many bytes.
    unsafe { syscall(libc::SYS_write, [2, buffer.as_ptr() as usize, length + 1]) };
}

/// Aborts over a broken rule of the runtime.
#[cold]
pub fn fatal(rule: &str) -> ! {
    warn(format_args!("setpark: fatal: {rule}"));
    std::process::abort()
}
