//! Where a terminal's reads and writes differ from what `poll` says of it.

use nix::sys::termios::{self, LocalFlags, SpecialCharacterIndices as Index};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

/// The bytes that a terminal has room for when `poll` says that it has any: one of the kernel's smallest buffers.
const ROOM: usize = 256;
/// The unit of `VTIME`.
const TENTH: Duration = Duration::from_millis(100);

/// What ends a read, besides the input that `poll` reports.
pub enum ReadEnd {
    /// Nothing does.
    Input,
    /// `VMIN` is 0, so this much silence makes it return 0.
    Silence(Duration),
    /// It wants fewer bytes than `VMIN`, which is how many `poll` waits for.
    FullBuffer,
}

/// How a read of `length` bytes from `fd` ends. `fd` need not be a terminal.
pub fn read_end(fd: BorrowedFd<'_>, length: usize) -> ReadEnd {
    let raw = termios::tcgetattr(fd).ok().filter(|settings| !settings.local_flags.contains(LocalFlags::ICANON));
    // The master of a pseudo-terminal reports the settings of the other end, and does not follow them.
    let Some(settings) = raw.filter(|_| !is_master(fd)) else { return ReadEnd::Input };
    match [Index::VMIN, Index::VTIME].map(|index| settings.control_chars[index as usize]) {
        [0, tenths] => ReadEnd::Silence(TENTH * u32::from(tenths)),
        [least, 0] if length < least.into() => ReadEnd::FullBuffer,
        _ => ReadEnd::Input,
    }
}

fn is_master(fd: BorrowedFd<'_>) -> bool {
    let mut number: libc::c_uint = 0;
    // SAFETY: the request writes one integer.
    unsafe { libc::ioctl(fd.as_raw_fd(), libc::TIOCGPTN, &raw mut number) == 0 }
}

/// The start of `bytes` that a ready terminal takes at once. It looks for room again at each control character.
pub fn piece(bytes: &[u8]) -> &[u8] {
    let plain = bytes.iter().take(ROOM).take_while(|byte| !byte.is_ascii_control()).count();
    &bytes[..plain.max(1)]
}
