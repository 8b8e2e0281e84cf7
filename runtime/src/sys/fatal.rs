//! Messages from places that may neither lock nor allocate.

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
    print(&buffer[..=length]);
}

/// Writes to stderr, on Linux without std's lock, which a stuck thread may hold. A failure cannot be reported.
pub fn print(text: impl AsRef<[u8]>) {
    let mut rest = text.as_ref();
    cfg_select! {
        portable => {
            let _ = io::copy(&mut rest, &mut io::stderr());
        }
        _ => {
            while !rest.is_empty() {
                // SAFETY: the slice holds that many bytes.
                match unsafe { super::arch::syscall(libc::SYS_write, [2, rest.as_ptr() as usize, rest.len()]) } {
                    written @ 1.. => rest = &rest[written as usize..],
                    error if error == -i64::from(libc::EINTR) => {}
                    _ => break,
                }
            }
        }
    }
}

/// Aborts over a broken rule of the runtime.
#[cold]
pub fn fatal(rule: &str) -> ! {
    warn(format_args!("setpark: fatal: {rule}"));
    std::process::abort()
}
