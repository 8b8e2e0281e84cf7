//! Making the runtime's kernel threads, and asking the kernel about them.

use super::{calls, signal};
use crate::sys::arch::syscall;
use crate::sys::clock;
use crate::sys::sanitizer;
use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::{CStr, c_void};
use std::ptr::NonNull;
use std::{io, io::Write, mem::MaybeUninit, ptr, time::Duration};

/// Bytes of stack, beyond the thread's TLS. No user code runs on it but signal handlers.
const STACK: usize = 256 << 10;

/// Starts a detached kernel thread that calls `main`, with the program's signals blocked.
///
/// `std::thread::spawn` would call the global allocator, whose lock a preempted thread may hold.
pub fn spawn<F: FnOnce() + Send + 'static>(tls_bytes: usize, main: F) -> io::Result<()> {
    extern "C" fn start<F: FnOnce()>(main: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` gave this thread the closure.
        sanitizer::in_kernel_thread(|| unsafe { unbox(main.cast::<F>())() });
        ptr::null_mut()
    }
    let main = boxed(main)?;
    // A fault or a breakpoint whose signal is blocked kills the process, without a call to the program's handler.
    let open = [signal::SETXID, libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP];
    let before = signal::change_blocked(libc::SIG_SETMASK, !open.map(signal::only).iter().sum::<u64>());
    let (mut attributes, mut id) = (MaybeUninit::uninit(), 0);
    // SAFETY: the attributes are initialised first, and `start` expects this argument.
    let error = unsafe {
        libc::pthread_attr_init(attributes.as_mut_ptr());
        libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), STACK + tls_bytes);
        libc::pthread_attr_setdetachstate(attributes.as_mut_ptr(), libc::PTHREAD_CREATE_DETACHED);
        let error = libc::pthread_create(&mut id, attributes.as_ptr(), start::<F>, main.cast());
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        error
    };
    signal::change_blocked(libc::SIG_SETMASK, before);
    if error != 0 {
        // SAFETY: no thread took the closure.
        drop(unsafe { unbox(main) });
        return Err(io::Error::from_raw_os_error(error));
    }
    Ok(())
}

/// Moves `value` into memory from libc's allocator, never the program's.
pub fn boxed<T>(value: T) -> io::Result<*mut T> {
    const { assert!(size_of::<T>() != 0) };
    // SAFETY: the layout is not empty, and the memory is written only if there is some.
    unsafe {
        let memory = NonNull::new(System.alloc(Layout::new::<T>()).cast::<T>()).ok_or(io::ErrorKind::OutOfMemory)?;
        memory.write(value);
        Ok(memory.as_ptr())
    }
}

/// # Safety
/// `pointer` came from `boxed`, and is not used again.
unsafe fn unbox<T>(pointer: *mut T) -> T {
    // SAFETY: as the caller promised.
    unsafe {
        let value = pointer.read();
        System.dealloc(pointer.cast(), Layout::new::<T>());
        value
    }
}

/// Names the calling kernel thread for `top` and debuggers.
pub fn set_name(name: &CStr) {
    // SAFETY: the name ends in a NUL.
    unsafe { syscall(libc::SYS_prctl, [libc::PR_SET_NAME as usize, name.as_ptr() as usize]) };
}

/// The time that kernel thread `tid` has spent on a core.
pub fn cpu_time(tid: i32) -> Duration {
    // The kernel's encoding of a clock id: the inverted tid, a bit for "one thread", and 2 for the scheduler's count.
    Duration::from_nanos(clock::read((!tid << 3) | 4 | 2).unwrap_or(0))
}

/// How often the calling kernel thread has gone to sleep.
pub fn own_sleeps() -> u64 {
    // SAFETY: all zeroes is a valid value, and it outlives the call.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        syscall(libc::SYS_getrusage, [libc::RUSAGE_THREAD as usize, &raw mut usage as usize]);
        usage.ru_nvcsw as u64
    }
}

/// Whether kernel thread `tid` is on a core or waiting for one. `None` without `/proc` or a free descriptor.
pub fn is_runnable(tid: i32) -> Option<bool> {
    let (mut path, mut text) = ([0u8; 48], [0u8; 64]);
    write!(&mut path[..], "/proc/self/task/{tid}/stat").ok()?;
    let flags = (libc::O_RDONLY | libc::O_CLOEXEC) as usize;
    // SAFETY: the path ends in a NUL, the buffer has that many bytes, and the descriptor is ours to close.
    let length = unsafe {
        let file = calls::check(syscall(libc::SYS_openat, [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags]));
        let file = file.ok()?;
        let length = syscall(libc::SYS_read, [file, text.as_mut_ptr() as usize, text.len()]);
        syscall(libc::SYS_close, [file]);
        calls::check(length).ok()?
    };
    // The line starts "tid (name) state", and only the name can hold a bracket.
    let name_end = text[..length].iter().rposition(|&byte| byte == b')')?;
    text.get(name_end + 2).map(|&state| state == b'R')
}

/// Asks for short turns on a core, or for the usual ones again.
///
/// From Linux 6.12 a waking thread with a shorter turn preempts the running one; otherwise it may wait milliseconds.
/// Earlier kernels ignore the request.
pub fn prefer_short_turns(short: bool) {
    const SHORTEST_NS: u64 = 100_000;
    let size = size_of::<libc::sched_attr>();
    // SAFETY: all zeroes is a valid value, and the kernel touches only `size` bytes of it.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        let found = syscall(libc::SYS_sched_getattr, [0, &raw mut attributes as usize, size, 0]) == 0;
        if found && attributes.sched_policy == libc::SCHED_OTHER as u32 {
            attributes.sched_runtime = if short { SHORTEST_NS } else { 0 };
            syscall(libc::SYS_sched_setattr, [0, &raw const attributes as usize, 0]);
        }
    }
}
