//! Using the kernel's files without taking a descriptor from the program.
//!
//! `open` returns the lowest free number, and programs rely on that: `close(0); open(..)` replaces stdin. A file that
//! the runtime held open for even a moment could take that number. So after start-up it opens files only on kernel
//! threads that have a descriptor table of their own.
//!
//! Rejected: keeping each worker's file open. Spares start at any time, and a program may close all that it did not open.

use super::{calls, platform::Platform, pthread};
use crate::sys::{Instant, arch::syscall, sanitizer};
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{ffi::OsStr, fmt, fs::File, os::unix::ffi::OsStrExt, time::Duration};

/// Calls `f` on a kernel thread whose descriptors are its own, and waits for it. `None` if the kernel refuses a thread.
pub fn apart<R: Send>(f: impl FnOnce() -> R + Send) -> Option<R> {
    let mut result = None;
    let main = || {
        leave_descriptor_table();
        sanitizer::in_kernel_thread(|| result = Some(f()));
    };
    pthread::run(Platform::get().glibc.block_size(), main).ok().and(result)
}

/// Has glibc's `malloc` count the cores as the runtime's first kernel threads start, and not when some later spare does.
///
/// It opens a file for that, once, when there are more arenas than this setting. Its limit on arenas comes out the same.
pub fn hasten_count_of_cores() {
    // SAFETY: the call takes no pointers.
    unsafe { libc::mallopt(libc::M_ARENA_TEST, 1) };
}

/// Gives the calling kernel thread an empty table. Before Linux 5.9 this fails, and it goes on using the program's.
fn leave_descriptor_table() {
    // TSan would take two tables' descriptors of one number for the same, and would have no stderr to say so on.
    if cfg!(setpark_tsan) {
        return;
    }
    // SAFETY: the flag makes the call close only the caller's copies, and the caller uses none of them.
    unsafe { syscall(libc::SYS_close_range, [0, u32::MAX as usize, libc::CLOSE_RANGE_UNSHARE as usize]) };
}

/// A small file's text, or as much as fits. It is read without the program's allocator, which a thread of `apart` must
/// not wait for: its caller blocks a worker meanwhile, and the allocator's lock may be with a thread that has none.
pub struct Text {
    bytes: [u8; 8192],
    length: usize,
}

impl Text {
    pub fn read(path: fmt::Arguments<'_>) -> Option<Self> {
        let mut name = io::Cursor::new([0u8; 1024]);
        name.write_fmt(path).ok()?;
        let mut file = File::open(OsStr::from_bytes(&name.get_ref()[..name.position() as usize])).ok()?;
        let mut text = Self { bytes: [0; _], length: 0 };
        while let count @ 1.. = file.read(&mut text.bytes[text.length..]).ok()? {
            text.length += count;
        }
        Some(text)
    }

    pub fn as_str(&self) -> &str {
        self.bytes[..self.length].utf8_chunks().next().map_or("", |chunk| chunk.valid())
    }

    pub fn number(&self) -> Option<usize> {
        self.as_str().trim().parse().ok()
    }
}

/// Opens a file, makes one `SYS_read` or `SYS_write` on it, and closes it. It does not allocate.
fn transfer(path: fmt::Arguments<'_>, call: libc::c_long, bytes: &mut [u8]) -> Option<usize> {
    let mut name = [0u8; 64];
    name[..63].as_mut().write_fmt(path).ok()?;
    let flags = libc::O_CLOEXEC | if call == libc::SYS_read { libc::O_RDONLY } else { libc::O_WRONLY };
    // SAFETY: the name ends in a NUL, the buffer has that many bytes, and the descriptor is ours to close.
    unsafe {
        let arguments = [libc::AT_FDCWD as usize, name.as_ptr() as usize, flags as usize];
        let file = calls::check(syscall(libc::SYS_openat, arguments)).ok()?;
        let length = syscall(call, [file, bytes.as_mut_ptr() as usize, bytes.len()]);
        syscall(libc::SYS_close, [file]);
        calls::check(length).ok()
    }
}

/// Names the calling kernel thread through its `comm` file. It does not call the program's allocator.
pub fn write_name(name: &[u8]) {
    let (tid, mut padded) = (calls::kernel_tid(), [0; 16]);
    padded.iter_mut().zip(name).for_each(|(place, byte)| *place = *byte);
    apart(|| transfer(format_args!("/proc/self/task/{tid}/comm"), libc::SYS_write, &mut padded));
}

/// A kernel thread that finds out the state of others. It ends when this is dropped.
///
/// Its one word holds a question, which is a tid, or else one of the constants below.
/// ORDERING: Relaxed throughout, as the word is the whole message.
pub struct StateReader(Arc<AtomicU32>);

const RUNNABLE: u32 = 1 << 30;
const BLOCKED: u32 = RUNNABLE + 1;
const UNKNOWN: u32 = RUNNABLE + 2;
const ENDED: u32 = RUNNABLE + 3;

/// How long to wait for an answer. It takes about 20 µs unless the cores are crowded.
const ANSWER_LIMIT: Duration = Duration::from_millis(100);

impl StateReader {
    /// Starts the thread, which calls `prepare` first. Allocates.
    pub fn start(prepare: fn()) -> io::Result<Self> {
        let word = Arc::new(AtomicU32::new(UNKNOWN));
        let reader = Self(word.clone());
        let main = move || {
            prepare();
            leave_descriptor_table();
            loop {
                match word.load(Relaxed) {
                    ENDED => return,
                    answer @ RUNNABLE.. => _ = calls::futex_wait(&word, answer, Instant::NEVER),
                    tid => {
                        // This fails if the asker has given up and asked about another.
                        let _ = word.compare_exchange(tid, state_of(tid).unwrap_or(UNKNOWN), Relaxed, Relaxed);
                        calls::futex_wake(&*word);
                    }
                }
            }
        };
        pthread::spawn(Platform::get().glibc.block_size(), main).map(|()| reader)
    }

    /// Whether kernel thread `tid` is on a core or waiting for one. `None` without `/proc`. It does not allocate.
    pub fn is_runnable(&self, tid: i32) -> Option<bool> {
        let (question, deadline) = (tid as u32, Instant::after(ANSWER_LIMIT));
        self.tell(question);
        while self.0.load(Relaxed) == question && calls::futex_wait(&self.0, question, deadline) {}
        let answer = self.0.load(Relaxed);
        [RUNNABLE, BLOCKED].contains(&answer).then_some(answer == RUNNABLE)
    }

    fn tell(&self, message: u32) {
        self.0.store(message, Relaxed);
        calls::futex_wake(&*self.0);
    }
}

impl Drop for StateReader {
    fn drop(&mut self) {
        self.tell(ENDED);
    }
}

fn state_of(tid: u32) -> Option<u32> {
    let mut text = [0u8; 64];
    let length = transfer(format_args!("/proc/self/task/{tid}/stat"), libc::SYS_read, &mut text)?;
    // The line starts "tid (name) state", and only the name can hold a bracket.
    let name_end = text[..length].iter().rposition(|&byte| byte == b')')?;
    text.get(name_end + 2).map(|&state| if state == b'R' { RUNNABLE } else { BLOCKED })
}
